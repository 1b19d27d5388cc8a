"""Split a formula into its outcome, its terms, and the random terms written (slopes | group)."""

import re
from collections.abc import Container, Iterable
from itertools import accumulate
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from torchcpm.linear.design.syntax import (
    alias,
    bracket_depths,
    is_python,
    most_terms,
    split_outside,
    summands,
    variables_in,
    with_aliases,
    with_names,
    without_quoted,
    writes_power_as_caret,
)

MAX_PRODUCTS = 200_000
_EXAMPLE = "Add it as a term of its own, such as y ~ x + (1 | id) or y ~ x + (1 + visit | id)."


class ParsedFormula(NamedTuple):
    """A factor is [expression, how to evaluate it], and a term is a list of factors."""

    text: str
    outcome: list[str]
    terms: list[list[list[str]]]

    @property
    def factors(self) -> list[list[str]]:
        return [list(f) for f in dict.fromkeys(tuple(f) for term in self.terms for f in term)]

    @property
    def marked_categorical(self) -> set[str]:
        return {name for factor in self.factors for name in variables_in(factor, "C")}


def parse_formula(text: str, columns: list[str], taken: Container[str] = ()) -> ParsedFormula:
    """A dot on the right stands for the ``columns`` that are not ``taken``."""
    example = "Write it as 'y ~ x1 + x2', with `backticks` around names that hold spaces."
    available = {
        "__formulaic_variables_available__": [alias(name) for name in columns if name not in taken]
    }
    if isinstance(text, str) and most_terms(text.partition("~")[2], len(columns)) > MAX_PRODUCTS:
        raise ValueError(
            f"formula {text!r} multiplies out to more than {MAX_PRODUCTS:,} products of terms. "
            "Lower the power, or name the interactions that you want."
        )
    try:
        parsed = Formula.from_spec(with_aliases(text, columns), context=available)
    except (FormulaicError, SyntaxError) as error:
        cause = with_names(str(error)).splitlines()[0].rstrip(".")
        raise ValueError(f"formula {text!r} cannot be read: {cause}. {example}") from None
    try:
        left, right = (
            [[_stored(factor) for factor in term.factors] for term in side]
            for side in (parsed.lhs, parsed.rhs)
        )
        ((outcome,),) = left
    except (AttributeError, ValueError):
        raise ValueError(f"formula {text!r} needs one outcome and one ~. {example}") from None
    # A is the intercept, whether or not the formula asks for one.
    formula = ParsedFormula(text, outcome, [term for term in right if term != [["1", "literal"]]])
    for factor in [outcome, *formula.factors]:
        if writes_power_as_caret(factor):
            raise ValueError(
                f"formula: in {factor[0]}, ^ means exclusive or. Write ** for a power."
            )
        if is_python(factor) and factor[0].startswith("offset("):
            raise ValueError(f"formula: {factor[0]} is not a term. Name its column in offset=.")
        if factor[1] == "literal":
            raise ValueError(f"formula: {factor[0]} is not a column. Put arithmetic inside I().")
    return formula


def parse_terms(text: Any, argument: str, columns: list[str]) -> ParsedFormula:
    """The right-hand side of a formula, given as an argument such as ``scale``."""
    terms = text.strip().removeprefix("~").strip() if isinstance(text, str) else ""
    if not terms or "~" in terms.split("(")[0] or "." in terms.replace("+", " ").split():
        raise ValueError(f"{argument} must name its terms as text, such as 'sex + age'.")
    try:
        parsed = parse_formula(f"y ~ {terms}", columns)
    except ValueError as error:
        raise ValueError(f"{argument}: {str(error).replace('y ~ ', '')}") from None
    if not parsed.terms:
        raise ValueError(f"{argument} is {text!r}, which has no terms. Name some, or leave it out.")
    return parsed._replace(text=terms)


def columns_read(
    factors: Iterable[list[str]], columns: Container[str], context: Container[str]
) -> list[str]:
    """The names that must be columns: all but the functions and values found elsewhere."""
    names = [
        name
        for factor in factors
        for name in variables_in(factor)
        if name in columns or not (is_python(factor) and (name in context or name in TRANSFORMS))
    ]
    return list(dict.fromkeys(names))


def _stored(factor: Factor) -> list[str]:
    how = factor.eval_method.value
    return [with_names(factor.expr, "`" if how == "python" else ""), how]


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
