"""The groups of a fit with random effects: a picture of their effects, and rows that name them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes

from torchcpm.inputs.messages import listed
from torchcpm.linear import Fit
from torchcpm.linear.design.rows import texts_of
from torchcpm.linear.inference.coefficients import random_part
from torchcpm.plots.drawing import AnyFit, plain

# Beyond this many groups their names would overlap, so only those at the ends are given.
_MOST_NAMES = 40
_NAMES_AT_AN_END = 3
_PANELS_A_LINE = 3


def group_effects(
    fit: Fit,
    effect: str | None = None,
    level: float = 0.95,
    *,
    factor: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The table of :meth:`Fit.group_effects`, sorted: each group's effect, with its interval.

    Each random intercept and slope has a panel, and the first is returned. An interval that
    excludes zero is coloured. Among more than 40 groups, only those at the two ends are named.

    Args:
        effect, factor: Draw only this effect, such as ``"Intercept"``, or this factor's.
        ax: For a single panel.

    Example:
        >>> from torchcpm import plots
        >>> mixed = torchcpm.fit_formula("mercury ~ age + (1 | ethnicity)", data, max_levels=5)
        >>> plots.group_effects(mixed).get_xlabel()
        'Intercept, with its 95% interval'
    """
    table = fit.group_effects(level)
    for name, wanted in {"factor": factor, "effect": effect}.items():
        if wanted is not None:
            if wanted not in (known := list(table[name].unique())):
                raise ValueError(f"{name} is {wanted!r}. Use one of {listed(known)}.")
            table = table[table[name] == wanted]
    panels = [own for _, own in table.groupby(["factor", "effect"], sort=False)]
    if ax is not None and len(panels) > 1:
        raise ValueError(
            f"The fit has {len(panels)} random effects, and ax= holds one. Choose it with effect= "
            "and factor=, or leave out ax=."
        )
    every = _new_panels(panels) if ax is None else [ax]
    for own, place in zip(panels, every, strict=True):
        _draw(own.sort_values("estimate"), level, place)
    return every[0]


def _new_panels(panels: list[pd.DataFrame]) -> list[Axes]:
    across, down = min(len(panels), _PANELS_A_LINE), -(-len(panels) // _PANELS_A_LINE)
    names = max(len(each) if len(each) <= _MOST_NAMES else 0 for each in panels)
    size = max(6.4, 4.4 * across), down * max(4.8, 0.17 * names + 0.8)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(down, across, number + 1) for number in range(len(panels))]


def _draw(table: pd.DataFrame, level: float, ax: Axes) -> None:
    count, rank = len(table), np.arange(1, len(table) + 1)
    names = [plain(each) for each in texts_of(table["group"].tolist())]
    colours = np.where((table["lower"] > 0) | (table["upper"] < 0), "C0", "0.7")
    width = float(np.clip(200 / count, 0.3, 1.5))
    ax.hlines(rank, table["lower"], table["upper"], colors=colours.tolist(), linewidth=width)
    ax.plot(table["estimate"], rank, "o", color="0.1", markersize=max(1.2, min(4, 250 / count)))
    ax.axvline(0, color="0.3", linestyle="--", linewidth=1)
    ax.set_xlabel(f"{plain(table['effect'].iloc[0])}, with its {100 * level:g}% interval")
    factor = plain(table["factor"].iloc[0])
    if count <= _MOST_NAMES:
        ax.set_yticks(rank, names, fontsize="small")
        ax.set(ylabel=factor, ylim=(0.4, count + 0.6))
        return
    ax.set(ylabel=f"Rank among {count:,} groups of {factor}", ylim=(-0.02 * count, 1.02 * count))
    # The rising curve leaves these two corners empty.
    style: dict[str, Any] = {"transform": ax.transAxes, "fontsize": "small"}
    highest, lowest = names[: -_NAMES_AT_AN_END - 1 : -1], names[:_NAMES_AT_AN_END]
    ax.text(0.02, 0.98, "\n".join(["Highest:", *highest]), ha="left", va="top", **style)
    ax.text(0.98, 0.02, "\n".join(["Lowest:", *lowest]), ha="right", va="bottom", **style)


def names_groups(fit: AnyFit, column: str | None) -> bool:
    """Whether a column does nothing in the fit but name the groups of random effects."""
    parts, strata = fit._model.parts, fit._model.baselines.variables
    return column in parts.optional_columns and column not in (*parts.variables, *strata)


def groups_of(fit: AnyFit, column: str) -> list[Any]:
    """The labels in one of the fit's grouping columns."""
    return list(dict.fromkeys(fit._model.parts.optional_columns[column]))


def in_groups(fit: AnyFit, rows: pd.DataFrame, named: Mapping[str, Any]) -> pd.DataFrame:
    """Rows for ``random="group"``, in which a factor that is not named stays the population's.

    A prediction gives an unknown group the population's curve. A plot would put the group's name
    on that curve, so here it is an error.
    """
    groupings = random_part(fit._model).groupings
    columns = fit._model.parts.optional_columns
    if unknown := [name for name in named if name not in columns]:
        raise ValueError(f"group: {listed(unknown)} names no groups. Use {listed(columns)}.")
    rows = rows.assign(**named)
    given = [each for each in groupings if set(each.columns) <= set(rows.columns)]
    for name in rows:
        if names_groups(fit, name) and not any(name in each.columns for each in given):
            whole = next(each for each in groupings if name in each.columns)
            raise ValueError(
                f"{name!r} alone names no group of {whole.name}. Give the rest with group=."
            )
    if not given:
        raise ValueError("No whole group is named. Name one with group=, or several with by=.")
    for grouping in given:
        known = set(zip(*map(texts_of, grouping.labels), strict=True))
        asked = zip(*(texts_of(rows[name].tolist()) for name in grouping.columns), strict=True)
        if absent := [":".join(each) for each in dict.fromkeys(asked) if each not in known]:
            raise ValueError(
                f"The fit has no group {listed(absent)} of {grouping.name}. Name one that "
                "group_effects() lists."
            )
    return rows.assign(**{name: None for name in columns if name not in rows})
