"""A stacked picture of a Markov chain's states over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from torchcpm.inputs.arrays import require_length
from torchcpm.io.columns import as_frame, require_columns
from torchcpm.plots.drawing import axes, plain

_MOST_STATES = 20
_MOST_ROWS = 6
_MOST_TICKS = 16


def occupancy(table: Any, labels: Sequence[Any] | None = None, ax: Axes | None = None) -> Axes:
    """A stacked bar of the states' probabilities at each visit, with the first state lowest.

    Args:
        table: From :meth:`MarkovChain.occupancy` or :meth:`MarkovChain.average_occupancy`, or a
            list of such tables. Their rows are drawn side by side.
        labels: A name for each of those rows.

    Example:
        >>> from torchcpm import plots
        >>> table = chain.occupancy({"arm": [0, 1], "previous": 3}, range(1, 9))
        >>> len(plots.occupancy(table, ["control", "treated"]).patches)
        80
    """
    tables = table if isinstance(table, list | tuple) else [table]
    panels = [panel for each in tables for panel in _panels(as_frame(each, "table"))]
    if not 0 < len(panels) <= _MOST_ROWS:
        raise ValueError(
            f"table has {len(panels):,} rows of start, and 1 to {_MOST_ROWS} can be drawn. Pick "
            "some, or use average_occupancy."
        )
    states = panels[0][1].columns
    if any(not shares.columns.equals(states) for _, shares in panels):
        raise ValueError("The tables have different states. Draw each on its own Axes.")
    if len(states) > _MOST_STATES:
        raise ValueError(f"{len(states):,} states are too many to stack. Sum some of them first.")
    names = [name for name, _ in panels] if labels is None else labels
    require_length(len(names), "labels", len(panels))

    ax, colours = axes(ax), colormaps["viridis"](np.linspace(0, 1, len(states)))
    left, ticks, middles = 0, dict[int, Any](), []
    for _, shares in panels:
        x, bottoms = left + np.arange(len(shares)), shares.cumsum(axis=1) - shares
        bars = [
            ax.bar(x, shares[state], 0.9, bottoms[state], color=colour)
            for state, colour in zip(states, colours, strict=True)
        ]
        stride = -(-len(x) * len(panels) // _MOST_TICKS)
        ticks |= dict(zip(x[::-stride], shares.index[::-stride], strict=True))
        middles.append(x.mean())
        left = x[-1] + 2 + len(x) // 12
    ax.set_xticks(list(ticks), map(plain, ticks.values()))
    ax.set(xlim=(-0.6, x[-1] + 0.6), ylim=(0, 1), xlabel="Time", ylabel="Probability")
    if labels is not None or len(panels) > 1:
        top = ax.secondary_xaxis("top")
        top.set_xticks(middles, map(plain, names))
        top.tick_params(length=0)
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    ax.legend(bars[::-1], map(plain, states[::-1]), title="State", **place)
    return ax


def _panels(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each row's name, and its probabilities with a line for each time and a column each state."""
    require_columns(table, ["time", "state", "estimate"], "table")
    # Rows may share a label, so a new one starts wherever a time and state come round again.
    number = table.groupby(["time", "state"], sort=False).cumcount().to_numpy()
    found = []
    for _, own in table.groupby(number):
        shares = own.pivot(index="time", columns="state", values="estimate")
        shares = shares.loc[own["time"].unique(), own["state"].unique()]
        if "p" in table or not ((shares >= 0).all(axis=None) and shares.sum(axis=1).max() < 1.001):
            raise ValueError("table does not hold probabilities of states. Pass an occupancy.")
        found.append((f"row {own['row'].iloc[0]}" if "row" in own else "average", shares))
    return found
