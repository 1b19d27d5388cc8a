"""The text that describes a fit: facts about its rows and the whole, then each part's table."""

import math
from html import escape
from typing import TypeAlias

import numpy as np
import pandas as pd

from torchcpm.inputs.messages import listed
from torchcpm.linear import refusals
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference.checks.hypotheses import lr_statistic, wald_statistic
from torchcpm.linear.inference.checks.nesting import no_effects
from torchcpm.linear.inference.predictions.probabilities import transformation
from torchcpm.linear.intervals import as_ratios, joint_p, meaning_of, p_text
from torchcpm.outcomes.nonparametric import totals

# A line of text, a table of facts, or a table of formatted numbers.
Block: TypeAlias = str | dict[str, str] | pd.DataFrame
_FEW_LEVELS = 12


class Summary(str):
    """Text that shows itself unquoted at a prompt, and as tables in a notebook."""

    blocks: tuple[Block, ...] = ()

    @classmethod
    def of(cls, blocks: list[Block]) -> "Summary":
        summary = cls("\n".join(map(_printed, blocks)))
        summary.blocks = tuple(blocks)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # These classes keep a notebook from reading users' dollar signs as mathematics.
        body = "\n".join(_as_html(block) for block in self.blocks or (str(self),) if len(block))
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def _printed(block: Block) -> str:
    if isinstance(block, dict):
        return "\n".join(f"{name:<17}{value}" for name, value in block.items())
    if isinstance(block, str):
        return block
    return "\n".join(line.rstrip() for line in block.rename_axis(None).to_string().splitlines())


def _as_html(block: Block) -> str:
    def cell(tag: str, text: object, side: str = "left") -> str:
        # JupyterLab ignores the classes, but never looks for mathematics across two elements.
        inner = escape(str(text)).replace("$", "<span>$</span>")
        return f'<{tag} style="text-align:{side}">{inner}</{tag}>'

    if isinstance(block, str):
        return cell("p", block)
    if isinstance(block, dict):
        rows = [cell("th", name) + cell("td", value) for name, value in block.items()]
    else:
        rows = ["".join(cell("th", name, "right") for name in ("", *block.columns))]
        rows += [
            cell("th", name) + "".join(cell("td", each, "right") for each in line)
            for name, *line in block.itertuples()
        ]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def summary(model: Model, level: float) -> Summary:
    blocks: list[Block] = [title_of(model), "", facts_of(model)]
    if len(model.beta):
        table = model.parts.location.table(model.maximum, model.coefficients, level)
        blocks += ["", *location_blocks(model, table, level)]
    for part in model.parts.each[1:]:
        table = as_text(part.table(model.maximum, model.coefficients, level), level, model.df)
        notes = part.notes(model.maximum, model.coefficients, level, model.allows(refusals.LR_TEST))
        blocks += ["", part.heading, table, *notes]
    if len(model.baselines.levels) <= _FEW_LEVELS and not model.features & {"strata", "bins"}:
        table = transformation(model, None, level, None, None).drop(columns="censored")
        table.index = [f"{y:g}" if isinstance(y, float) else str(y) for y in table.pop("y")]
        heading = "Cutpoints A(y), at which P(Y <= y) = G(A(y) - x beta):"
        blocks += ["", heading, as_text(table, level, model.df)]
    return Summary.of(blocks)


def title_of(model: Model) -> str:
    title, design = "Cumulative probability model", model.parts.location.design
    return f"{title}: {design.formula.text}" if isinstance(design, FormulaDesign) else title


def location_blocks(model: Model, table: pd.DataFrame, level: float) -> list[Block]:
    text = as_text(table, level, model.df)
    meaning, ratio, _ = meaning_of(model.link)
    if ratio is not None and not all(part.in_latent_units for part in model.parts.fixed):
        meaning, ratio = "It shifts A(Y)", None
    where = "".join(part.qualifier for part in model.parts)
    notes = [f"A positive estimate means larger outcomes. {meaning}{where}."]
    if ratio is not None:
        marks = _are_ratios(model)
        if marks.any():
            ratios = as_ratios(table, model.link)[["estimate", "lower", "upper"]].map(_digits)
            ratios.iloc[~marks] = ""
            short = "OR" if ratio == "odds ratio" else "HR"
            text[[ratio, f"{short} lower", f"{short} upper"]] = ratios.to_numpy()
        if not marks.all():
            notes.append("A ratio that depends on other values is left out: use contrast().")
    return [text, "", *notes]


def _are_ratios(model: Model) -> np.ndarray:
    """Marks the coefficients that compare two rows alike in all else, whatever that is."""
    hierarchy, names = model.parts.location.hierarchy, model.parts.location.names
    marks, unvarying = np.zeros(len(names), dtype=bool), set(model.parts.unvarying_columns())
    for term in filter(hierarchy.stands_alone, hierarchy.terms):
        # A basis's single columns, and contrasts such as Helmert's, compare no two rows.
        contrasts = (f"{term.name}[T.", f"{term.name}[D.")
        for i in unvarying.intersection(term.columns):
            marks[i] = names[i] == term.name or names[i].startswith(contrasts)
    return marks


def as_text(table: pd.DataFrame, level: float, df: float) -> pd.DataFrame:
    formats = {"z": "{:.2f}".format, "p": p_text, "df": "{:.0f}".format, "missing": "{:.0%}".format}
    text = table.apply(lambda column: column.map(formats.get(column.name, _digits)))
    if "p" not in table:
        text = text.mask(table.isna(), "")
    names = {end: f"{end} {100 * level:g}%" for end in ("lower", "upper")}
    return text.rename(columns=names | ({} if df == math.inf else {"z": "t"}))


def _digits(value: float) -> str:
    return f"{value:#.4g}".rstrip(".")


def facts_of(model: Model) -> dict[str, str]:
    if model.stored_facts is not None:
        return model.stored_facts
    facts = _of_sample(model) | {
        "Link": model.link.name,
        "Log-likelihood": f"{model.maximum.solution.loglik:.3f}",
        "AIC": f"{model.aic:.3f}",
    }
    for part in model.parts:
        facts |= part.facts(model.maximum)
    facts |= model.baselines.facts()
    if model.baselines.truncated:
        facts["Truncated"] = "{:,} on the left, {:,} on the right".format(
            *model.problem.truncated_rows()
        )
        if (until := min(each.until for each in model.baselines.strata)) < math.inf:
            facts["Truncated"] += f"; a risk set empties at {until:.6g}"
    if (p := len(model.parts.names)) and model.converged:
        by_likelihood = model.allows(refusals.LR_TEST)
        chi2 = (lr_statistic if by_likelihood else wald_statistic)(model, no_effects(model.parts))
        name = "Likelihood ratio" if by_likelihood else "Wald test"
        facts[name] = f"chi2 {chi2:.2f} on {p} df, p {p_text(joint_p(chi2, p, model.df))}"
    facts |= model.uncertainty.facts(model.fitted_rows)
    if redundant := model.parts.location.design.redundant:
        facts["Left out"] = f"{listed(redundant)}, which the other columns determine"
    if model.ridge:
        facts["Ridge"] = f"{model.ridge:g}"
    if not model.converged:
        facts["NOT CONVERGED"] = "no finite maximum was reached, so there are no standard errors"
    return facts


def _of_sample(model: Model) -> dict[str, str]:
    baselines, levels, counts = model.baselines, model.baselines.levels, model.censored_counts
    facts = {"Rows": f"{model.rows:,}"}
    if model.problem.weights is not None and "survey" not in model.features:
        facts["Rows"] += f", total weight {model.total_weight:,.10g}"
    if model.sample.dropped:
        facts["Rows"] += f" ({model.sample.dropped:,} dropped for missing values)"
    if gaps := sorted(model.sample.gaps.items(), key=lambda pair: -pair[1]):
        facts["Missing"] = ", ".join(f"{name}: {count:,}" for name, count in gaps)
    facts["Levels"] = f"{len(levels):,}"
    if baselines.categories is not None and len(levels) <= _FEW_LEVELS:
        facts["Levels"] += f" ({' < '.join(map(str, baselines.shown(levels.values)))})"
    if model.has_rows and len(levels.values.unique()) <= _FEW_LEVELS:
        facts["Counts"] = _counts(model)
    if counts["right"] and not counts["left"]:
        facts["Events"] = f"{model.rows - counts['right']:,}"
    sides = [
        f"{counts[side]:,} {side}"
        + ("" if bound is None else f" ({sign} {baselines.text_of(bound)})")
        for side, sign, bound in zip(("left", "right"), ("<=", ">="), levels.bounds, strict=True)
    ]
    sides += [f"{counts['interval']:,} in intervals"] if counts["interval"] else []
    return facts | {"Censored": ", ".join(sides)}


def _counts(model: Model) -> str:
    """The rows known to lie at each of a few levels."""
    problem, levels = model.problem, model.baselines.levels
    values, place = levels.values.unique(return_inverse=True)
    known = problem.first == problem.last
    if model.sample.censoring is not None and levels.bounds == (None, None):
        known = model.sample.censoring == 0
    counts = totals(place[problem.first], problem.copies * known, len(values))
    pairs = zip(values.tolist(), counts.tolist(), strict=True)
    return ", ".join(f"{model.baselines.text_of(value)}: {count:,.0f}" for value, count in pairs)
