"""A design's terms, and which of them contain which."""

from collections import Counter
from itertools import combinations
from typing import NamedTuple

# One multiplicand of a term: its expression, and the variables that it reads.
Piece = tuple[str, frozenset[str]]


class Term(NamedTuple):
    """A term's factors, its columns of X, and those among them that bend a spline."""

    name: str
    factors: list[str]
    columns: list[int]
    nonlinear: list[int]


class Hierarchy(NamedTuple):
    """``pieces`` has each term's multiplicands, so that x:v, I(x * v) and I(x**2) have two."""

    terms: list[Term]
    pieces: dict[str, list[Piece]]

    def contains(self, outer: Term, inner: Term) -> bool:
        """Whether recoding a variable of ``outer`` could change the coefficients of ``inner``."""
        large, small = self.pieces[outer.name], self.pieces[inner.name]
        if Counter(small) <= Counter(large):
            return True
        # What an opaque function of several variables does with each cannot be known.
        reads, read = _all_variables(small), _all_variables(large)
        if reads and reads < read and any(len(names) > 1 and names & reads for _, names in large):
            return True
        # x:v has the margin x. Unless that is a term itself, a basis such as rcs(x) spans it.
        return len(small) < len(large) and any(
            _variables(margin) == _variables(small)
            and all(Counter(margin) != Counter(other) for other in self.pieces.values())
            for margin in combinations(large, len(small))
        )

    def family(self, term: Term) -> list[Term]:
        """The term, and all that contain it."""
        return [other for other in self.terms if self.contains(other, term)]

    def stands_alone(self, term: Term) -> bool:
        """Whether it is no product, and can change while every other term stays put."""
        own, *more = self.pieces[term.name]
        return all(piece[1] == own[1] for piece in more) and not any(
            variables & own[1]
            for name, pieces in self.pieces.items()
            if name != term.name
            for _, variables in pieces
        )


def _all_variables(pieces: list[Piece]) -> frozenset[str]:
    return frozenset().union(*(variables for _, variables in pieces))


def _variables(pieces: list[Piece] | tuple[Piece, ...]) -> Counter[frozenset[str]]:
    return Counter(variables for _, variables in pieces)
