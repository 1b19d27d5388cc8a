"""Split a formula into its outcome and its terms."""

from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from torchcpm.linear.design.aliases import alias, most_terms, with_aliases, with_names
from torchcpm.linear.design.syntax import is_python, variables_in, writes_power_as_caret

MAX_PRODUCTS = 200_000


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
