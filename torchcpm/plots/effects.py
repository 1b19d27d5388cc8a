"""A summary of the outcome against one predictor."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from torch import Tensor

from torchcpm.linear import Fit
from torchcpm.linear.inference import typical_values
from torchcpm.linear.inference.new_rows import read_rows
from torchcpm.linear.intervals import meaning_of
from torchcpm.plots.drawing import axes, outcome_name, plain, shade


def effect(
    fit: Fit,
    predictor: str,
    of: str = "median",
    at: Any = None,
    *,
    by: str | Mapping[str, Sequence[Any]] | None = None,
    values: Sequence[Any] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    method: str | None = None,
    offset: float | None = None,
) -> Axes:
    """A summary of the outcome against one predictor, with the others at medians or modes.

    Args:
        of: ``"median"``, ``"quantile"``, ``"exceedance"``, ``"mean"``, ``"trimmed_mean"`` or
            ``"restricted_mean"``; or ``"linear"``, for the shift from the typical row on the link's
            scale. A quantile is not drawn where it falls in a censored end.
        at: That method's own argument: its q, y, bounds or tau.
        by: Draw a curve for each category of this predictor, or for its median and quartiles.
            ``{"age": [30, 60]}`` gives the values.
        values: The predictor's values (m,); by default, its whole range.
        method: For a median or quantile, as in :meth:`Fit.quantile`.
        offset: Where to hold a fit's offset; by default, at its median. The title says which.

    Example:
        >>> from torchcpm import plots
        >>> plots.effect(fit, "age", "exceedance", 5.8, by="sex").get_ylabel()
        'P(mercury > 5.8)'
    """
    outcome = outcome_name(fit)
    shifts = {"odds ratio": "Log odds ratio", "hazard ratio": "Minus the log hazard ratio"}
    shift = shifts.get(meaning_of(fit.link)[1] or "", "Shift of A")
    titles = {
        "linear": f"{shift}, against the typical row",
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
    values = values.tolist() if isinstance(values, Tensor) else values
    grid = typical_values.observed_range(model, predictor, 100) if values is None else values
    categorical = isinstance(grid, list) if values is None else isinstance(grid[0], str)
    groups: Sequence[Any] = [None]
    if isinstance(by, Mapping):
        if len(by) != 1:
            raise ValueError("by must name one predictor, as in {'age': [30, 60]}.")
        ((by, groups),) = by.items()
    if by == predictor:
        raise ValueError(f"by is {by!r}, which is already on the axis. Name another predictor.")
    if isinstance(by, str) and groups[0] is None:
        groups = typical_values.few_values(model, by)
    predict = (
        partial(_shift, fit)
        if of == "linear"
        else getattr(fit, "quantile" if of == "median" else of)
    )
    if method is not None:
        if of not in ("median", "quantile"):
            raise ValueError(f"method={method!r} is for quantiles. Leave it out for {of!r}.")
        predict = partial(predict, method=method)
    # An offset that is itself drawn, or is a predictor too, follows its column.
    follows = model.sample.offset_column in (predictor, by or predictor, *model.parts.variables)
    held = (
        None if follows and offset is None else model.typical_offset if offset is None else offset
    )
    if held is not None and model.problem.offset is not None and of != "linear":
        ax.set_title(
            f"{plain(model.sample.offset_column or 'Offset')} = {held:.4g}", fontsize="medium"
        )
    every = fit.typical_rows(**({} if by is None else {by: groups}), **{predictor: grid})
    lines = []
    for number in range(len(groups)):
        rows = every[number * len(grid) :][: len(grid)]
        known = rows[np.all([design.estimable(rows) for design in model.parts.designs], 0)]
        table = predict(known, *([] if at is None else [at]), level=level, offset=held)
        table = _drawable(fit, known, table, ax if of in ("median", "quantile") else None)
        table = table.set_axis(known.index).reindex(rows.index)
        if categorical:
            x = np.arange(len(grid)) + 0.1 * (number - (len(groups) - 1) / 2)
            (line,) = ax.plot(x, table["estimate"], "o")
            ax.vlines(x, table["lower"], table["upper"], color=line.get_color())
            ax.set_xticks(range(len(grid)), [plain(label) for label in grid])
            ax.set_xlim(-0.5, len(grid) - 0.5)
        else:
            (line,) = ax.plot(grid, table["estimate"])
            shade(ax, grid, table, line, 0.2)
        lines.append(line)
    ax.set(xlabel=plain(predictor), ylabel=titles[of])
    if of == "linear":
        ax.axhline(0, color="0.3", linestyle="--", linewidth=1)
    if by is not None:
        # An automatic place would not avoid the intervals' lines.
        place: dict[str, Any] = (
            {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if categorical else {}
        )
        ax.legend(lines, [plain(group) for group in groups], title=plain(by), **place)
    return ax


def _shift(fit: Fit, rows: pd.DataFrame, *, level: float, offset: float | None) -> pd.DataFrame:
    return fit.contrast(rows, fit.typical_rows(), level=level, offsets=(offset, offset))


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
    # A quantile in a censored end is only a bound.
    model, in_end = fit._model, np.zeros(len(rows), dtype=bool)
    for stratum, place in read_rows(model, rows, 0).by_stratum():
        levels = model.baselines[stratum].levels
        own = place if isinstance(place, slice) else place.cpu().numpy()
        least, greatest = levels.values[[0, -1]].tolist()
        estimates = drawn["estimate"].to_numpy()[own]
        in_end[own] = (levels.open_below & (estimates <= least)) | (
            levels.open_above & (estimates >= greatest)
        )
    return drawn.assign(estimate=drawn["estimate"].mask(table["censored"] & in_end))
