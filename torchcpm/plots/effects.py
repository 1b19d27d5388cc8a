"""A summary of the outcome against one predictor."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from torch import Tensor

from torchcpm.linear.inference import typical_values
from torchcpm.linear.inference.new_rows import read_rows
from torchcpm.linear.intervals import meaning_of
from torchcpm.plots.drawing import AnyFit, axes, outcome_name, plain, shade
from torchcpm.plots.groups import groups_of, in_groups, names_groups

# More groups than this are drawn as thin lines, without intervals or names.
_MOST_NAMED_GROUPS = 10


def effect(
    fit: AnyFit,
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
    group: Mapping[str, Any] | None = None,
    random: str | None = None,
) -> Axes:
    """A summary of the outcome against one predictor, with the others at medians or modes.

    Args:
        of: ``"median"``, ``"quantile"``, ``"exceedance"``, ``"mean"``, ``"trimmed_mean"`` or
            ``"restricted_mean"``; or ``"linear"``, for the shift from the typical row on the link's
            scale. A quantile is not drawn where it falls in a censored end.
        at: That method's own argument: its q, y, bounds or tau.
        by: Draw a curve for each category of this predictor, or for its median and quartiles.
            ``{"age": [30, 60]}`` gives the values. A column that names random effects' groups gives
            each group's own curve; more than ten are drawn without intervals or a legend.
        values: The predictor's values (m,); by default, its whole range.
        method: For a median or quantile, as in :meth:`Fit.quantile`.
        offset: Where to hold a fit's offset; by default, at its median. The title says which.
        group: With random effects, draw the curves of one group, such as ``{"id": 7}``.
        random: ``"population"`` or ``"typical"``, as in :class:`Fit`, where no group is named.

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
    model = fit._model
    by, strands = _strands(fit, by, predictor)
    values = values.tolist() if isinstance(values, Tensor) else values
    grid = _whole_range(fit, predictor) if values is None else values
    categorical = isinstance(grid, list) if values is None else isinstance(grid[0], str)
    categorical |= names_groups(fit, predictor)
    rows = fit.typical_rows(**({} if by is None else {by: strands}), **{predictor: grid})
    options: dict[str, Any] = {} if random is None else {"random": random}
    if group or random == "group" or names_groups(fit, by) or names_groups(fit, predictor):
        rows = in_groups(fit, rows, _one_group(group, random, (predictor, by)))
        options["random"] = "group"
    if method is not None:
        if of not in ("median", "quantile"):
            raise ValueError(f"method={method!r} is for quantiles. Leave it out for {of!r}.")
        options["method"] = method
    predict = (
        partial(_shift, fit)
        if of == "linear"
        else getattr(fit, "quantile" if of == "median" else of)
    )
    # An offset that is itself drawn, or is a predictor too, follows its column.
    follows = model.sample.offset_column in (predictor, by or predictor, *model.parts.variables)
    held = None if follows and offset is None else model.held_offset if offset is None else offset
    known = rows[np.all([design.estimable(rows) for design in model.parts.designs], 0)]
    table = predict(known, *([] if at is None else [at]), level=level, offset=held, **options)

    ax, notes = axes(ax), [f"{plain(k)} = {plain(v)}" for k, v in (group or {}).items()]
    if held is not None and model.problem.offset is not None and of != "linear":
        notes.append(f"{plain(model.sample.offset_column or 'Offset')} = {held:.4g}")
    table = _drawable(fit, known, table, ax if of in ("median", "quantile") else None)
    table = table.set_axis(known.index).reindex(rows.index)
    curves = [table[start : start + len(grid)] for start in range(0, len(table), len(grid))]
    x = np.arange(len(grid)) if categorical else grid
    if names_groups(fit, by) and len(curves) > _MOST_NAMED_GROUPS:
        for curve in curves:
            ax.plot(x, curve["estimate"], color="C0", alpha=0.3, linewidth=0.8)
        notes.append(f"{len(curves):,} groups of {plain(by)}")
    else:
        lines = _with_intervals(ax, x, curves, categorical)
        if by is not None:
            # An automatic place would not avoid the intervals' lines.
            place: dict[str, Any] = (
                {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if categorical else {}
            )
            ax.legend(lines, [plain(each) for each in strands], title=plain(by), **place)
    if categorical:
        ax.set_xticks(x, [plain(label) for label in grid])
        ax.set_xlim(-0.5, len(grid) - 0.5)
    if notes:
        ax.set_title(", ".join(notes), fontsize="medium")
    ax.set(xlabel=plain(predictor), ylabel=titles[of])
    if of == "linear":
        ax.axhline(0, color="0.3", linestyle="--", linewidth=1)
    return ax


def _strands(
    fit: AnyFit, by: str | Mapping[str, Sequence[Any]] | None, predictor: str
) -> tuple[str | None, Sequence[Any]]:
    """The column that tells the curves apart, and each curve's value of it."""
    values: Sequence[Any] = [None]
    if isinstance(by, Mapping):
        if len(by) != 1:
            raise ValueError("by must name one predictor, as in {'age': [30, 60]}.")
        ((by, values),) = by.items()
    if by == predictor:
        raise ValueError(f"by is {by!r}, which is already on the axis. Name another predictor.")
    if isinstance(by, str) and values[0] is None:
        grouped = names_groups(fit, by)
        values = groups_of(fit, by) if grouped else typical_values.few_values(fit._model, by)
    return by, values


def _whole_range(fit: AnyFit, predictor: str) -> Any:
    if names_groups(fit, predictor):
        return groups_of(fit, predictor)
    return typical_values.observed_range(fit._model, predictor, 100)


def _one_group(
    group: Mapping[str, Any] | None, random: str | None, varied: tuple[str | None, ...]
) -> Mapping[str, Any]:
    if random not in (None, "group"):
        raise ValueError(f"random={random!r} is not for a named group's curve. Leave it out.")
    for name, label in (group or {}).items():
        if name in varied or np.ndim(label):
            raise ValueError(
                f"group must give {name!r} one label that holds for the whole plot. For a curve "
                f"each, pass by={{{name!r}: [...]}} instead."
            )
    return group or {}


def _with_intervals(ax: Axes, x: Any, curves: list[pd.DataFrame], as_points: bool) -> list[Line2D]:
    lines = []
    for number, table in enumerate(curves):
        if as_points:
            dodged = x + 0.1 * (number - (len(curves) - 1) / 2)
            (line,) = ax.plot(dodged, table["estimate"], "o")
            ax.vlines(dodged, table["lower"], table["upper"], color=line.get_color())
        else:
            (line,) = ax.plot(x, table["estimate"])
            shade(ax, x, table, line, 0.2)
        lines.append(line)
    return lines


def _shift(
    fit: AnyFit,
    rows: pd.DataFrame,
    *,
    level: float,
    offset: float | None,
    random: str | None = None,
) -> pd.DataFrame:
    """A group's own shift is measured from a group whose effects are zero."""
    sides: dict[str, Any] = {}
    if random is not None:
        sides["random"] = random, "typical" if random == "group" else random
    return fit.contrast(rows, fit.typical_rows(), level=level, offsets=(offset, offset), **sides)


def _drawable(
    fit: AnyFit, rows: pd.DataFrame, table: pd.DataFrame, outcome_axes: Axes | None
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
