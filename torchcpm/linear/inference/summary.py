"""The coefficient table, and the text that describes a fit."""

import math

import numpy as np
import pandas as pd

from torchcpm.inputs.messages import listed
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import variance_tests, variances
from torchcpm.linear.inference.facts import FEW_LEVELS, facts_of, p_value
from torchcpm.linear.inference.probabilities import transformation
from torchcpm.linear.inference.report import Block, Summary
from torchcpm.linear.intervals import meaning_of, wald_table

_HEADINGS = {
    "nominal": "Nominal effects: a positive estimate means more outcomes above that level.",
    "varying": "Varying effects: the change from the lowest outcome to the highest.",
    "scale": "Scale: a positive estimate means more spread, by the factor exp(estimate).",
}


def parts_of(model: Model) -> list[str]:
    return [*model.parts, *(["random"] if model.groupings else [])]


def coefficient_table(model: Model, level: float, part: str = "location") -> pd.DataFrame:
    if part not in parts_of(model):
        raise ValueError(f"part is {part!r}, but this fit has only {listed(parts_of(model))}.")
    if part == "random":
        return variances.random_table(model, level)
    span = model.spans[part]
    estimate, variance = model.coefficients[0][span], model.coefficient_covariance.diagonal()[span]
    return wald_table(model.parts[part].names, estimate, variance, level, model.df)


def summary(model: Model, level: float) -> Summary:
    title = "Cumulative probability model"
    if isinstance(model.design, FormulaDesign):
        title += f": {model.design.formula.text}"
    lines: list[Block] = [title, "", facts_of(model)]
    if len(model.beta):
        meaning, ratio, sign = meaning_of(model.link)
        if "scale" in model.parts and ratio is not None:
            meaning, ratio = "It shifts A(Y)", None
        lines += ["", _coefficients(model, level, ratio, sign), ""]
        where = ", where the scale is 1" if "scale" in model.parts else ""
        where += ", within a group" if model.groupings else ""
        lines.append(f"A positive estimate means larger outcomes. {meaning}{where}.")
        if ratio is not None and not _are_ratios(model).all():
            lines.append("A ratio that depends on other values is left out: use contrast().")
    for part in model.further:
        lines += ["", _HEADINGS[part], _coefficients(model, level, None, 0, part)]
    if model.groupings:
        lines += ["", *_random_effects(model, level)]
    if len(model.levels) <= FEW_LEVELS and model.strata_labels is None and model.bin_means is None:
        lines += [
            "",
            "Cutpoints A(y), at which P(Y <= y) = G(A(y) - x beta):",
            _cutpoints(model, level),
        ]
    return Summary.of(lines)


def _cutpoints(model: Model, level: float) -> pd.DataFrame:
    table = transformation(model, None, level, False, 0, None).drop(columns="censored")
    table.index = [f"{y:g}" if isinstance(y, float) else str(y) for y in table.pop("y")]
    return _with_limits_named(table.map(_digits), level)


def _with_limits_named(table: pd.DataFrame, level: float) -> pd.DataFrame:
    return table.rename(columns={end: f"{end} {100 * level:g}%" for end in ("lower", "upper")})


def _random_effects(model: Model, level: float) -> list[Block]:
    table = variances.random_table(model, level)
    text = table.map(lambda value: "" if math.isnan(value) else _digits(value))
    lines: list[Block] = ["Random effects:", _with_limits_named(text, level)]
    if not model.solution.converged:
        return lines
    if table["se"].isna().any():
        lines.append("An estimate with no error is on its boundary, which is an ordinary result.")
    if not variances.why_no_intraclass(model):
        for name, (share, _, lower, upper) in variances.intraclass(model, level).iterrows():
            lines.append(
                f"Intraclass correlation of {name}: {share:.3f} ({lower:.3f} to {upper:.3f})"
            )
    if not model.ridge and model.digest is None:
        chi2, _, p = variance_tests.against(model, [])
        lines.append(f"Likelihood ratio against none: chi2 {chi2:.2f}, p {p_value(p)} (one-sided)")
    return lines


def _coefficients(
    model: Model, level: float, ratio: str | None, sign: int, part: str = "location"
) -> pd.DataFrame:
    table = coefficient_table(model, level, part)
    text = table.map(_digits)
    text["z"], text["p"] = table["z"].map("{:.2f}".format), table["p"].map(p_value)
    text = _with_limits_named(text, level)
    if ratio is not None and _are_ratios(model).any():
        ends = ["lower", "upper"][::sign]
        ratios = np.exp((sign * table[["estimate", *ends]]).clip(upper=700)).map(_digits)
        ratios.iloc[~_are_ratios(model)] = ""
        short = "OR" if ratio == "odds ratio" else "HR"
        text[[ratio, f"{short} lower", f"{short} upper"]] = ratios.to_numpy()
    return text if model.df == math.inf else text.rename(columns={"z": "t"})


def _are_ratios(model: Model) -> np.ndarray:
    """Marks the coefficients that compare two rows alike in all else, whatever that is."""
    hierarchy, names = model.design.hierarchy, model.design.names
    marks = np.zeros(len(names), dtype=bool)
    if "scale" in model.parts:
        return marks
    for term in filter(hierarchy.stands_alone, hierarchy.terms):
        # A basis's single columns, and contrasts such as Helmert's, compare no two rows.
        contrasts = (f"{term.name}[T.", f"{term.name}[D.")
        for i in term.columns:
            marks[i] = names[i] == term.name or names[i].startswith(contrasts)
    if "varying" in model.parts:
        marks[model.parts["varying"].columns] = False
    return marks


def _digits(value: float) -> str:
    return f"{value:#.4g}".rstrip(".")
