"""Take the terms written (slopes | group) out of a formula."""

import re
from itertools import accumulate
from typing import Any, NamedTuple

from torchcpm.linear.design.aliases import bracket_depths, split_outside, summands, without_quoted
from torchcpm.linear.design.parsing import ParsedFormula, parse_terms

_EXAMPLE = "Add it as a term of its own, such as y ~ x + (1 | id) or y ~ x + (1 + visit | id)."


class RandomTerm(NamedTuple):
    """Effects that are correlated within each combination of the ``grouping`` columns."""

    grouping: tuple[str, ...]
    intercept: bool
    slopes: ParsedFormula | None


def split_random(formula: Any, columns: list[str]) -> tuple[str, list[RandomTerm]]:
    """The formula without its random terms, and those."""
    if (
        not isinstance(formula, str)
        or "|" not in formula
        or len(sides := split_outside(formula, "~")) != 2
    ):
        return formula, []
    fixed, terms = [], []
    for sign, piece in summands(sides[1]):
        bracketed = piece.startswith("(") and 0 not in bracket_depths(piece)[:-1]
        halves = split_outside(piece[1:-1], "|") if bracketed else [piece]
        if len(halves) == 1 and not _has_loose_bar(piece):
            fixed.append(f"{sign} {piece}")
        elif sign == "+" and (len(halves) == 2 or halves[1:-1] == [""]):
            terms += _terms(halves[0], halves[-1], len(halves) == 3, columns)
        else:
            raise ValueError(f"formula: {piece} is not a random term. {_EXAMPLE}")
    if not terms:
        return formula, []
    return f"{sides[0]} ~ {' '.join(fixed).removeprefix('+ ') or 1}", terms


def _terms(left: str, right: str, independent: bool, columns: list[str]) -> list[RandomTerm]:
    pieces = list(summands(left))
    intercept = not {("+", "0"), ("-", "1")} & set(pieces)
    slopes = [f"{sign} {piece}" for sign, piece in pieces if piece not in ("0", "1")]
    if not right or not (slopes or intercept) or not left:
        raise ValueError(f"formula: ({left} | {right}) lacks its effects or its groups. {_EXAMPLE}")
    parts: list[tuple[bool, ParsedFormula | None]] = [(intercept, None)]
    if slopes:
        parsed = parse_terms(" ".join(slopes).removeprefix("+ "), "formula", columns)
        parts = [(intercept, parsed)]
        if independent:
            parts = [(False, parsed._replace(terms=[term])) for term in parsed.terms]
            parts = [(True, None), *parts] if intercept else parts
    nested = (
        [name.strip("`") for name in split_outside(each, ":")] for each in split_outside(right, "/")
    )
    return [RandomTerm(tuple(names), *part) for names in accumulate(nested) for part in parts]


def _has_loose_bar(piece: str) -> bool:
    """Whether a bar stands outside every function call, where it cannot mean "or"."""
    calls, text = [False], without_quoted(piece)
    for i, character in enumerate(text):
        if character in "([{":
            calls.append(calls[-1] or character != "(" or bool(re.search(r"\w\s*$", text[:i])))
        elif character in ")]}" and len(calls) > 1:
            calls.pop()
        elif character == "|" and not calls[-1]:
            return True
    return False
