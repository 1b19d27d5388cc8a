"""The coefficient table, and the text that describes a fit."""

import math

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc

from torchcpm.inputs.messages import listed
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.fitted.faults import thin_columns
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries, variance_tests, variances
from torchcpm.linear.inference.hypotheses import everything, lr_statistic, wald_statistic
from torchcpm.links import link_key

# What a coefficient means, and the name and sign of the ratio that it is the log of.
MEANINGS = {
    "logit": ("exp(estimate) is the odds ratio of a larger outcome", "odds ratio", 1),
    "cloglog": ("exp(-estimate) is the hazard ratio", "hazard ratio", -1),
    "loglog": ("exp(estimate) is the ratio of reverse-time hazards", "reverse HR", 1),
    "probit": ("It is the shift in A(Y), in standard deviations of its normal error", None, 0),
}
_HEADINGS = {
    "nominal": "Nominal effects: a positive estimate means more outcomes above that level.",
    "varying": "Varying effects: the change from the lowest outcome to the highest.",
    "scale": "Scale: a positive estimate means more spread, by the factor exp(estimate).",
}


class Summary(str):
    """Text that shows itself unquoted at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def parts_of(model: Model) -> list[str]:
    return [*model.parts, *(["random"] if model.groupings else [])]


def coefficient_table(model: Model, level: float, part: str = "location") -> pd.DataFrame:
    if part not in parts_of(model):
        raise ValueError(f"part is {part!r}, but this fit has only {listed(parts_of(model))}.")
    if part == "random":
        return variances.random_table(model, level)
    span = model.spans[part]
    estimate, variance = model.coefficients[0][span], model.coefficient_covariance.diagonal()[span]
    parts = queries.symmetric_interval(estimate, variance, level)
    parts["z"] = estimate / parts["se"]
    parts["p"] = torch.erfc(parts["z"].abs() * math.sqrt(0.5))
    columns = {k: parts[k].cpu().numpy() for k in ("estimate", "se", "z", "p", "lower", "upper")}
    return pd.DataFrame(columns, index=pd.Index(model.parts[part].names, name="name"))


def censored_counts(model: Model) -> dict[str, int]:
    marks = model.sample.censoring
    kinds = {"left": 1, "right": 2, "interval": 3}
    return {k: 0 if marks is None else int((marks == v).sum()) for k, v in kinds.items()}


def aic(model: Model) -> float:
    return 2 * (model.parameter_count - model.solution.loglik)


def summary(model: Model, level: float) -> Summary:
    title = "Cumulative probability model"
    if isinstance(model.design, FormulaDesign):
        title += f": {model.design.formula.text}"
    lines = [title, "", *(f"{name:<17}{value}" for name, value in _facts(model).items())]
    if len(model.beta):
        meaning, ratio, sign = MEANINGS.get(link_key(model.link), ("It shifts A(Y)", None, 0))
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
    return Summary("\n".join(lines))


def _random_effects(model: Model, level: float) -> list[str]:
    table = variances.random_table(model, level)
    text = table.map(lambda value: "" if math.isnan(value) else _digits(value))
    text = text.rename(columns={end: f"{end} {100 * level:g}%" for end in ("lower", "upper")})
    lines = ["Random effects:", text.rename_axis(None).to_string()]
    if not model.solution.converged:
        return lines
    if table["se"].isna().any():
        lines.append("An estimate with no error is on its boundary, which is an ordinary result.")
    if not variances.why_no_intraclass(model):
        for name, (share, _, lower, upper) in variances.intraclass(model, level).iterrows():
            lines.append(
                f"Intraclass correlation of {name}: {share:.3f} ({lower:.3f} to {upper:.3f})"
            )
    if not model.ridge:
        chi2, _, p = variance_tests.against(model, [])
        lines.append(f"Likelihood ratio against none: chi2 {chi2:.2f}, p {_p_value(p)} (one-sided)")
    return lines


def _facts(model: Model) -> dict[str, str]:
    problem, solution, counts = model.problem, model.solution, censored_counts(model)
    rows = f"{len(problem):,}"
    if problem.weights is not None:
        rows += f", total weight {problem.total_weight:,.10g}"
    if model.sample.dropped:
        rows += f" ({model.sample.dropped:,} dropped for missing values)"
    levels = f"{len(model.levels):,}"
    if model.sample.labels is not None and len(model.levels) <= 12:
        levels += f" ({' < '.join(map(str, queries.shown(model, model.levels.values)))})"
    sides = [
        f"{counts[side]:,} {side}" + ("" if bound is None else f" ({sign} {_value(model, bound)})")
        for side, sign, bound in zip(
            ("left", "right"), ("<=", ">="), model.levels.bounds, strict=True
        )
    ]
    if counts["interval"]:
        sides.append(f"{counts['interval']:,} in intervals")
    facts = {
        "Rows": rows,
        "Levels": levels,
        "Censored": ", ".join(sides),
        "Link": model.link.name,
        "Log-likelihood": f"{solution.loglik:.3f}",
        "AIC": f"{aic(model):.3f}",
    }
    facts.update(_design_facts(model))
    p = len(model.names)
    if p and solution.converged:
        wald = model.robust or model.ridge
        chi2 = (wald_statistic if wald else lr_statistic)(model, everything(model))
        name = "Wald test" if wald else "Likelihood ratio"
        facts[name] = f"chi2 {chi2:.2f} on {p} df, p {_p_value(float(chdtrc(p, chi2)))}"
    if model.robust:
        count = model.cluster_count
        facts["Covariance"] = "robust" if count is None else f"cluster-robust, {count:,} clusters"
    if problem.weights is not None:
        facts["Weights"] = _weights_read_as(model)
    if thin := thin_columns(model):
        facts["UNRELIABLE"] = f"too few units inform {listed(thin)}"
    if redundant := getattr(model.design, "redundant", None):
        facts["Left out"] = f"{listed(redundant)}, which the other columns determine"
    if model.ridge:
        facts["Ridge"] = f"{model.ridge:g}"
    if not solution.converged:
        facts["NOT CONVERGED"] = "no finite maximum was reached, so there are no standard errors"
    return facts


def _design_facts(model: Model) -> dict[str, str]:
    facts, strata = {}, model.strata
    if model.groupings:
        facts["Groups"] = ", ".join(f"{len(g.labels[0]):,} by {g.name}" for g in model.groupings)
        nodes = model.solution.nodes
        facts["Integration"] = (
            "Laplace's approximation, which is biased in small groups"
            if nodes == 1
            else f"adaptive Gauss-Hermite quadrature, {nodes} nodes"
        ) + ("" if model.solution.settled else ", which were NOT ENOUGH")
    if model.bin_means is not None:
        facts["Binned"] = "by quantile; a level stands for the outcomes up to it"
    if strata is not None and strata.labels is not None:
        lone = int((model.problem.segments.edges.diff()[strata.main] < 2).sum())
        facts["Strata"] = f"{len(strata.labels):,} by {strata.column}"
        facts["Strata"] += f" ({lone:,} with a single level, which add nothing)" if lone else ""
    if strata is not None and model.problem.window is not None:
        below, above = model.problem.open_ends(*model.problem.window)
        facts["Truncated"] = (
            f"{int((~below).sum()):,} on the left, {int((~above).sum()):,} on the right"
        )
        if strata.until.isfinite().any():
            facts["Truncated"] += f"; a risk set empties at {float(strata.until.min()):.6g}"
    return facts


def _coefficients(
    model: Model, level: float, ratio: str | None, sign: int, part: str = "location"
) -> str:
    table = coefficient_table(model, level, part)
    text = table.map(_digits)
    text["z"], text["p"] = table["z"].map("{:.2f}".format), table["p"].map(_p_value)
    text = text.rename(
        columns={"lower": f"lower {100 * level:g}%", "upper": f"upper {100 * level:g}%"}
    )
    if ratio is not None and _are_ratios(model).any():
        ends = ["lower", "upper"][::sign]
        ratios = np.exp((sign * table[["estimate", *ends]]).clip(upper=700)).map(_digits)
        ratios.iloc[~_are_ratios(model)] = ""
        short = "OR" if ratio == "odds ratio" else "HR"
        text[[ratio, f"{short} lower", f"{short} upper"]] = ratios.to_numpy()
    return "\n".join(line.rstrip() for line in text.rename_axis(None).to_string().splitlines())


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


def _weights_read_as(model: Model) -> str:
    if model.problem.counts_rows:
        if model.cluster_count is not None:
            return "frequencies within a cluster; their scale does not change the errors"
        remedy = "; if they are sampling weights, pass the row number as cluster=" * model.robust
        return f"frequencies: a row counts that many times{remedy}"
    if model.robust:
        unit = "row" if model.cluster_count is None else "cluster"
        return f"sampling weights: each {unit} is one unit, whatever their scale"
    return "frequencies, although not whole; for sampling weights pass robust=True"


def _digits(value: float) -> str:
    return f"{value:#.4g}".rstrip(".")


def _p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else f"{p:.4f}"


def _value(model: Model, value: float) -> str:
    labels = model.sample.labels
    return f"{value:g}" if labels is None else str(labels[int(value)])
