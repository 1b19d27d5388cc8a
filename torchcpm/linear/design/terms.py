"""A design's terms: which contain which, and which of their columns add nothing."""

from collections import Counter
from collections.abc import Container
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh

# One multiplicand of a term: its expression, and the variables that it reads.
Piece = tuple[str, frozenset[str]]
_EXPLAINED = 1e-10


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


class Redundant(NamedTuple):
    """On the fitted rows, a column left out equals ``constant`` + the kept columns @ ``weights``.

    A new row for which that fails lies where the data say nothing.
    """

    weights: np.ndarray
    constant: float
    size: float

    def holds(self, kept: np.ndarray, column: np.ndarray) -> np.ndarray:
        error = np.abs(kept @ self.weights + self.constant - column)
        return ~(error > 1e-6 * (self.size + np.abs(kept) @ np.abs(self.weights)))


def find_redundant(
    X: np.ndarray, hierarchy: Hierarchy, categorical: Container[str], constant_only: bool
) -> dict[int, Redundant]:
    """The columns that their own term and its margins explain. Others would change a test."""
    centre, varies = X.mean(0), np.ptp(X, axis=0) > 0
    spread = np.where(varies, X.std(0), np.inf)
    standard = (X - centre) / spread
    gram = standard.T @ standard / len(X)
    gone: dict[int, list[int]] = {}
    for term in sorted(hierarchy.terms, key=lambda each: len(hierarchy.pieces[each.name])):
        own, depth = term.columns, len(hierarchy.pieces[term.name])
        if len(own) == 1 and len(term.factors) == 1:
            continue
        margins = [
            i
            for other in hierarchy.terms
            if len(hierarchy.pieces[other.name]) < depth and hierarchy.contains(term, other)
            for i in other.columns
            if i not in gone
        ]
        across = gram[np.ix_(margins, own)]
        inverse = pinvh(gram[np.ix_(margins, margins)]) if margins else np.zeros((0, 0))
        left, lost = gram[np.ix_(own, own)] - across.T @ inverse @ across, []
        # From the last, so that the first category is the one to go, as the reference.
        for j in reversed(range(len(own))):
            if left[j, j] > _EXPLAINED:
                left[:j, :j] -= np.outer(left[j, :j], left[j, :j] / left[j, j])
            elif not (constant_only and varies[own[j]]):
                lost.append(own[j])
        # Categories with an empty cell may leave their interaction no column at all.
        empty_cell = len(term.factors) > 1 and all(f in categorical for f in term.factors)
        if len(lost) == len(own) and not empty_cell:
            raise ValueError(
                f"formula: {term.name} adds nothing to the rest of the model. A number may vary "
                "too little, or two flags may never occur together: remove the term, centre the "
                "number, or write the flags as C(flag)."
            )
        gone.update({column: [*margins, *(i for i in own if i not in lost)] for column in lost})
    kept, found = [i for i in range(len(centre)) if i not in gone], {}
    for column, basis in sorted(gone.items()):
        weights = np.zeros(len(centre))
        if varies[column]:
            slopes = pinvh(gram[np.ix_(basis, basis)]) @ gram[basis, column]
            weights[basis] = slopes * spread[column] / spread[basis]
        constant, size = centre[column] - centre @ weights, np.abs(X[:, column]).max()
        found[column] = Redundant(weights[kept], float(constant), float(size))
    return found
