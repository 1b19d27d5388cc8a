"""Pictures of a linear fit."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchcpm.inputs.arrays import as_tensor
from torchcpm.linear import Fit
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.inference import diagnostics, queries, typical
from torchcpm.linear.inference.answers import Columns, by_stratum
from torchcpm.linear.inference.curves import Curves
from torchcpm.linear.inference.probabilities import at_origin
from torchcpm.plots.drawing import axes, between, plain, shade, shade_steps

_MOST_POINTS = 2000
_MOST_CURVES = 10


def transformation(
    fit: Fit,
    level: float = 0.95,
    simultaneous: bool = True,
    ax: Axes | None = None,
    *,
    stratum: Any = None,
) -> Axes:
    """The estimate of A, with pointwise intervals and a simultaneous band.

    With strata it has a curve for each, or for those that ``stratum`` names.

    Example:
        >>> from torchcpm import plots
        >>> plots.transformation(fit, simultaneous=False).get_ylabel()
        'A(mercury)'
    """
    ax, several = axes(ax), fit._model.strata_labels is not None
    lines, strata = [], _strata_drawn(fit, stratum)
    for label, levels in strata:
        y, x = _outcome_grid(fit, levels)
        table = fit.transformation(y, level, stratum=label)
        lines += ax.step(x, table["estimate"], where="post", label="estimate")
        bands = {"pointwise": (table, 0.3)}
        if simultaneous:
            bands["simultaneous"] = (fit.transformation(y, level, True, stratum=label), 0.15)
        for name, (band, alpha) in bands.items():
            shade_steps(ax, x, band, lines[-1], alpha, label=f"{100 * level:g}% {name}")
    _label_outcome_axis(ax, fit)
    ax.set_ylabel(f"A({_outcome_name(fit)})")
    ax.legend(*([lines, [plain(label) for label, _ in strata]] if several else []))
    return ax


def varying_effect(
    fit: Fit, name: str, level: float = 0.95, *, stratum: Any = None, ax: Axes | None = None
) -> Axes:
    """The coefficient of the column ``name`` against y, with its pointwise band.

    Example:
        >>> from torchcpm import plots
        >>> drifting = torchcpm.fit_formula("mercury ~ age", data, varying="age", max_levels=20)
        >>> plots.varying_effect(drifting, "age").get_ylabel()
        'Effect of age on exceeding y'
    """
    ax, lines, strata = axes(ax), [], _strata_drawn(fit, stratum)
    for label, levels in strata:
        table, x = fit.varying_effect(name, level, stratum=label), levels[:-1].cpu().numpy()
        lines += ax.plot(x, table["estimate"], "o-" if len(x) <= 30 else "-", markersize=4)
        shade(ax, x, table, lines[-1], 0.2)
    ax.axhline(0, color="0.3", linestyle="--", linewidth=1)
    _label_outcome_axis(ax, fit)
    ax.set_ylabel(f"Effect of {plain(name)} on exceeding y")
    if fit._model.strata_labels is not None:
        ax.legend(lines, [plain(label) for label, _ in strata])
    return ax


def effect(
    fit: Fit,
    predictor: str,
    of: str = "median",
    at: Any = None,
    *,
    by: str | None = None,
    values: Sequence[Any] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    method: str | None = None,
) -> Axes:
    """A summary of the outcome against one predictor, with the others at medians or modes.

    Args:
        of: ``"median"``, ``"quantile"``, ``"exceedance"``, ``"mean"``, ``"trimmed_mean"`` or
            ``"restricted_mean"``. A quantile is not drawn where it falls in a censored end.
        at: That method's own argument: its q, y, bounds or tau.
        by: Draw a curve for each category of this predictor, or for its least and greatest value.
        values: The predictor's values (m,); by default, its whole range.
        method: For a median or quantile, as in :meth:`Fit.quantile`.

    Example:
        >>> from torchcpm import plots
        >>> plots.effect(fit, "age", "exceedance", 5.8, by="sex").get_ylabel()
        'P(mercury > 5.8)'
    """
    outcome = _outcome_name(fit)
    titles = {
        "median": f"Median {outcome}",
        "quantile": f"{at} quantile of {outcome}",
        "exceedance": f"P({outcome} > {plain(at)})",
        "mean": f"Mean {outcome}",
        "trimmed_mean": f"Trimmed mean {outcome}",
        "restricted_mean": f"Restricted mean {outcome}",
    }
    if of not in titles:
        raise ValueError(f"of is {of!r}. Use one of {', '.join(titles)}.")
    if of in ("quantile", "exceedance") and at is None:
        raise ValueError(f"of={of!r} needs at=: the quantile's q, or the y to be exceeded.")
    ax, model = axes(ax), fit._model
    grid = typical.observed_range(model, predictor, 100) if values is None else values
    categorical = isinstance(grid, list) if values is None else isinstance(grid[0], str)
    groups = [None] if by is None else list(typical.observed_range(model, by, 2))
    predict = getattr(fit, "quantile" if of == "median" else of)
    if method is not None:
        if of not in ("median", "quantile"):
            raise ValueError(f"method={method!r} is for quantiles. Leave it out for {of!r}.")
        predict = partial(predict, method=method)
    lines = []
    for number, group in enumerate(groups):
        rows = fit.typical_rows(**{predictor: grid}, **({} if by is None else {by: group}))
        known = rows[np.all([part.design.estimable(rows) for part in model.parts.values()], 0)]
        table = predict(known, *([] if at is None else [at]), level=level, offset=0)
        table = _drawable(fit, known, table, ax if of in ("median", "quantile") else None)
        table = table.set_axis(known.index).reindex(rows.index)
        if categorical:
            x = np.arange(len(grid)) + 0.1 * (number - (len(groups) - 1) / 2)
            (line,) = ax.plot(x, table["estimate"], "o")
            ax.vlines(x, table["lower"], table["upper"], color=line.get_color())
            ax.set_xticks(range(len(grid)), [plain(label) for label in grid])
        else:
            (line,) = ax.plot(grid, table["estimate"])
            shade(ax, grid, table, line, 0.2)
        lines.append(line)
    ax.set(xlabel=plain(predictor), ylabel=titles[of])
    if by is not None:
        ax.legend(lines, [plain(group) for group in groups], title=plain(by))
    return ax


def cdf(
    fit: Fit,
    new: Any,
    labels: Sequence[str] | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    *,
    offset: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The conditional CDF of each of the n rows of ``new``, named by ``labels`` (n,).

    Example:
        >>> from torchcpm import plots
        >>> len(plots.cdf(fit, new, ["30 years", "60 years"]).lines)
        2
    """
    curve = partial(fit.cdf, new, level=level, simultaneous=simultaneous, offset=offset)
    return _curves(fit, curve, "≤", labels, axes(ax))


def survival(
    fit: Fit,
    new: Any,
    labels: Sequence[Any] | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    *,
    offset: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """P(Y > y) for each row; otherwise like :func:`cdf`.

    Example:
        >>> from torchcpm import plots
        >>> plots.survival(fit, new).get_ylabel()
        'P(mercury > y)'
    """
    curve = partial(fit.exceedance, new, level=level, simultaneous=simultaneous, offset=offset)
    return _curves(fit, curve, ">", labels, axes(ax))


def _curves(
    fit: Fit,
    curve: Callable[[Any], pd.DataFrame],
    sign: str,
    labels: Sequence[Any] | None,
    ax: Axes,
) -> Axes:
    y, x = _outcome_grid(fit, fit._model.levels.values.unique())
    table = curve(y)
    lines, names = [], []
    for start in range(0, len(table), len(x)):
        part = table.iloc[start : start + len(x)]
        lines += ax.step(x, part["estimate"], where="post")
        names.append(f"row {part['row'].iloc[0]}")
        shade_steps(ax, x, part, lines[-1], 0.2)
    _label_outcome_axis(ax, fit)
    ax.set_ylabel(f"P({_outcome_name(fit)} {sign} y)")
    ax.legend(lines, [plain(name) for name in (names if labels is None else labels)])
    return ax


def residual_qq(fit: Fit, seed: int = 0, ax: Axes | None = None) -> Axes:
    """Probability-scale residuals against the uniform distribution on (-1, 1).

    A tied or censored row's residual is drawn at random from the range that it spans, so a
    correct model gives the diagonal whatever the ties.

    Example:
        >>> from torchcpm import plots
        >>> plots.residual_qq(fit).get_xlabel()
        'Uniform quantile'
    """
    ax, model = axes(ax), fit._model
    below, above = (part.cpu().numpy() for part in diagnostics.cell_probabilities(model))
    residuals = 2 * between(below, 1 - above, seed) - 1
    weights = model.problem.weights
    counts = np.ones(fit.n) if weights is None else model.sample.unsorted(weights).cpu().numpy()
    order = residuals.argsort()
    expected = 2 * (counts[order].cumsum() - counts[order] / 2) / counts.sum() - 1
    shown = _thinned(fit.n)
    ax.plot(expected[shown], residuals[order][shown], ".", markersize=3)
    ax.plot([-1, 1], [-1, 1], color="0.3", linestyle="--", linewidth=1)
    ax.set(xlabel="Uniform quantile", ylabel="Probability-scale residual")
    ax.locator_params(nbins=5)
    return ax


def _outcome_name(fit: Fit) -> str:
    design = fit._model.design
    outcome = design.formula.outcome[0] if isinstance(design, FormulaDesign) else "Y"
    if "Censored" not in outcome:
        return plain(outcome)
    named = re.match(r"Censored\.from_\w+\((`[^`]+`|[^,(]+),", outcome)
    return plain(named[1].strip("`")) if named else "Y"


def _thinned(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int))


def _outcome_grid(fit: Fit, levels: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Levels as ``fit`` takes them, and where they go on the axis."""
    values = levels[_thinned(len(levels))]
    return queries.shown(fit._model, values), values.cpu().numpy()


def _strata_drawn(fit: Fit, stratum: Any) -> list[tuple[Any, Tensor]]:
    """Each stratum's label and levels."""
    strata = [(label, curves.levels.values) for label, curves in at_origin(fit._model, stratum)]
    if len(strata) > _MOST_CURVES:
        raise ValueError(f"{len(strata):,} strata are too many to draw. Name some with stratum=.")
    return strata


def _label_outcome_axis(ax: Axes, fit: Fit) -> None:
    ax.set_xlabel(_outcome_name(fit))
    if fit.labels is not None:
        ax.set_xticks(range(len(fit.labels)), [plain(label) for label in fit.labels])


def _drawable(
    fit: Fit, rows: pd.DataFrame, table: pd.DataFrame, outcome_axes: Axes | None
) -> pd.DataFrame:
    drawn = table[["estimate", "lower", "upper"]]
    if outcome_axes is not None and fit.labels is not None:
        drawn = drawn.map(
            lambda label: np.nan if pd.isna(label) else (fit.labels or []).index(label)
        )
        outcome_axes.set_yticks(range(len(fit.labels)), [plain(label) for label in fit.labels])
    drawn = drawn.astype(float)
    if outcome_axes is None:
        return drawn
    estimates = as_tensor(drawn["estimate"], "estimate").to(fit.beta.device)

    def ends(curves: Curves) -> Columns:
        levels = curves.levels
        known = [levels.open_below, levels.open_above]
        limits = levels.values[[0, -1]].double().where(estimates.new_tensor(known) > 0, torch.nan)
        return {"limits": limits.expand(len(curves), 2)}

    low, high = by_stratum(fit._model, queries.settings(fit._model, rows, 0), ends, False)[
        "limits"
    ].T
    unknown = table["censored"] & ((estimates <= low) | (estimates >= high)).cpu().numpy()
    return drawn.assign(estimate=drawn["estimate"].mask(unknown))
