"""Pictures of a linear fit."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchcpm.linear import Fit, PooledFit
from torchcpm.linear.baselines import Baseline
from torchcpm.linear.inference.checks import diagnostics
from torchcpm.linear.inference.predictions.probabilities import BinWarning
from torchcpm.plots.drawing import AnyFit, axes, between, outcome_name, plain, shade, shade_steps

_MOST_POINTS = 2000
_MOST_CURVES = 10
_POINTS_A_BIN = 32


def transformation(
    fit: AnyFit,
    level: float = 0.95,
    simultaneous: bool = True,
    ax: Axes | None = None,
    *,
    stratum: Any = None,
    centred: bool = True,
) -> Axes:
    """The estimate of A, with pointwise intervals and a simultaneous band.

    It is drawn at the predictors' means, or at zero if not ``centred``; far from the data, the
    error of beta would hide its shape. With strata it has a curve for each, or
    for those that ``stratum`` names.

    Example:
        >>> from torchcpm import plots
        >>> plots.transformation(fit, simultaneous=False).get_ylabel()
        'A(mercury)'
    """
    ax, several = axes(ax), fit._model.baselines.column is not None
    lines, strata = [], _strata_drawn(fit, stratum)
    for baseline in strata:
        y, x = _outcome_grid(fit, [baseline])
        curve = partial(fit.transformation, y, level, stratum=baseline.label, centred=centred)
        table = _within_bins(curve)
        lines += ax.step(x, table["estimate"], where="post", label="estimate")
        bands = {"pointwise": (table, 0.3)}
        if simultaneous:
            bands["simultaneous"] = _within_bins(curve, True), 0.15
        for name, (band, alpha) in bands.items():
            shade_steps(ax, x, band, lines[-1], alpha, label=f"{100 * level:g}% {name}")
    _label_outcome_axis(ax, fit)
    ax.set_ylabel(f"A({outcome_name(fit)})")
    title = "At the predictors' means" if centred and fit.names else None
    ax.legend(*([lines, [plain(each.label) for each in strata]] if several else []), title=title)
    return ax


def varying_effect(
    fit: AnyFit, name: str, level: float = 0.95, *, stratum: Any = None, ax: Axes | None = None
) -> Axes:
    """The coefficient of the column ``name`` against y, with its pointwise band.

    Example:
        >>> from torchcpm import plots
        >>> drifting = torchcpm.fit_formula("mercury ~ age", data, varying="age", max_levels=20)
        >>> plots.varying_effect(drifting, "age").get_ylabel()
        'Effect of age on exceeding y'
    """
    ax, lines, strata = axes(ax), [], _strata_drawn(fit, stratum)
    for baseline in strata:
        table = fit.varying_effect(name, level, stratum=baseline.label)
        x = fit._model.baselines.read(table["y"].to_numpy())[0].cpu().numpy()
        lines += ax.plot(x, table["estimate"], "o-" if len(x) <= 30 else "-", markersize=4)
        shade(ax, x, table, lines[-1], 0.2)
    ax.axhline(0, color="0.3", linestyle="--", linewidth=1)
    _label_outcome_axis(ax, fit)
    ax.set_ylabel(f"Effect of {plain(name)} on exceeding y")
    if fit._model.baselines.column is not None:
        ax.legend(lines, [plain(each.label) for each in strata])
    return ax


def cdf(
    fit: AnyFit,
    new: Any,
    labels: Sequence[str] | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    *,
    offset: Any = None,
    ax: Axes | None = None,
    **more: Any,
) -> Axes:
    """The conditional CDF of each of the n rows of ``new``, named by ``labels`` (n,).

    ``more`` goes to the prediction. With random effects, ``random="group"`` draws each row's own
    group.

    Example:
        >>> from torchcpm import plots
        >>> len(plots.cdf(fit, new, ["30 years", "60 years"]).lines)
        2
    """
    curve = partial(fit.cdf, new, level=level, simultaneous=simultaneous, offset=offset, **more)
    return _curves(fit, curve, "≤", labels, axes(ax))


def survival(
    fit: AnyFit,
    new: Any,
    labels: Sequence[Any] | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    *,
    offset: Any = None,
    ax: Axes | None = None,
    **more: Any,
) -> Axes:
    """P(Y > y) for each row; otherwise like :func:`cdf`.

    It starts at time 0, unless the outcome is categories or can be negative.

    Example:
        >>> from torchcpm import plots
        >>> plots.survival(fit, new).get_ylabel()
        'P(mercury > y)'
    """
    curve = partial(
        fit.exceedance, new, level=level, simultaneous=simultaneous, offset=offset, **more
    )
    return _curves(fit, curve, ">", labels, axes(ax), from_zero=True)


def _curves(
    fit: AnyFit,
    curve: Callable[[Any], pd.DataFrame],
    sign: str,
    labels: Sequence[Any] | None,
    ax: Axes,
    from_zero: bool = False,
) -> Axes:
    y, x = _outcome_grid(fit, fit._model.baselines.each())
    from_zero = from_zero and fit.labels is None and x[0] >= 0
    if from_zero and x[0] > 0:
        y = x = np.insert(x, 0, 0)
    table = _within_bins(curve, y)
    lines, names = [], []
    for start in range(0, len(table), len(x)):
        part = table.iloc[start : start + len(x)]
        lines += ax.step(x, part["estimate"], where="post")
        names.append(f"row {part['row'].iloc[0]}")
        shade_steps(ax, x, part, lines[-1], 0.2)
    if from_zero:
        # The right end stays free, for curves that are added later.
        ax.update_datalim([(0, 1)], updatey=False)
        lines[0].sticky_edges.x.append(0)
    _label_outcome_axis(ax, fit)
    ax.set_ylabel(f"P({outcome_name(fit)} {sign} y)")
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
    counts = model.sample.unsorted(model.problem.row_weights).cpu().numpy()
    order = residuals.argsort()
    expected = 2 * (counts[order].cumsum() - counts[order] / 2) / counts.sum() - 1
    shown = _thinned(fit.n)
    ax.plot(expected[shown], residuals[order][shown], ".", markersize=3)
    ax.plot([-1, 1], [-1, 1], color="0.3", linestyle="--", linewidth=1)
    ax.set(xlabel="Uniform quantile", ylabel="Probability-scale residual")
    ax.locator_params(nbins=5)
    return ax


def _thinned(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int))


def _outcome_grid(fit: AnyFit, baselines: list[Baseline]) -> tuple[np.ndarray, np.ndarray]:
    """The levels and some points inside bins: as ``fit`` takes them, and for the axis."""
    if isinstance(fit, PooledFit):
        # Imputations of the outcome have levels of their own.
        models = [each._model for each in fit.fits]
        numbers = [fit._model.baselines.labels.index(each.label) for each in baselines]
        baselines = [model.baselines[number] for model in models for number in numbers]
    points = [each.levels.values for each in baselines]
    if fit.labels is None:
        for bins in filter(None, (each.bins for each in baselines)):
            shares = torch.linspace(
                0, 1, _POINTS_A_BIN + 1, dtype=torch.float64, device=bins.means.device
            )
            cells = torch.arange(len(bins.means), device=shares.device)[:, None]
            points += [bins.value_at(cells, shares.clamp(min=1e-4)).flatten()]
    values = torch.cat(points).unique()
    values = values[_thinned(len(values))]
    return fit._model.baselines.shown(values), values.cpu().numpy()


def _within_bins(question: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
    """The picture's band covers each bin, which says what the warning would."""
    with warnings.catch_warnings(action="ignore", category=BinWarning):
        return question(*arguments)


def _strata_drawn(fit: AnyFit, stratum: Any) -> list[Baseline]:
    strata = fit._model.baselines.chosen(stratum)
    if len(strata) > _MOST_CURVES:
        raise ValueError(f"{len(strata):,} strata are too many to draw. Name some with stratum=.")
    return strata


def _label_outcome_axis(ax: Axes, fit: AnyFit) -> None:
    ax.set_xlabel(outcome_name(fit))
    if fit.labels is not None:
        ax.set_xticks(range(len(fit.labels)), [plain(label) for label in fit.labels])
