"""A forest plot of a fit's odds or hazard ratios."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter

from torchcpm.partial import PartiallyLinearFit
from torchcpm.plots.drawing import AnyFit, axes, plain


def forest(
    fit: AnyFit | PartiallyLinearFit,
    ranges: Mapping[str, Any] | None = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The table of :meth:`Fit.effects`, which takes the same arguments.

    A partially linear fit has a line for one unit of each column, and takes no ``ranges`` or
    ``at``.

    Example:
        >>> from torchcpm import plots
        >>> plots.forest(fit).get_xlabel()
        'Odds ratio, with its 95% interval'
    """
    if isinstance(fit, AnyFit):
        table = fit.effects(ranges, at, level)
        labels = [
            f"{name}: {_text(to)} vs {_text(start)}" + (f"\nat {held}" if held else "")
            for name, start, to, held in table[["from", "to", "held"]].itertuples()
        ]
    elif isinstance(fit, PartiallyLinearFit) and not (ranges or at):
        table = fit.effects(level)
        labels = list(table.index)
    else:
        raise ValueError(
            "forest draws a Fit, a PooledFit, or a PartiallyLinearFit without ranges= or at=."
        )
    if table.empty:
        raise ValueError("The fit has no effect that one ratio describes. Use plots.effect.")
    ax, places, measure = axes(ax), range(len(table)), table["measure"].iloc[0]
    ax.hlines(places, table["lower"], table["upper"])
    ax.plot(table["estimate"], places, "s")
    ax.axvline(int(measure != "shift"), color="0.3", linestyle="--", linewidth=1)
    ax.set_yticks(places, map(plain, labels))
    ax.set_ylim(len(table) - 0.5, -0.5)
    if measure != "shift":
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        steps = (1,) if high > 1000 * low else (1, 2, 5) if high > 5 * low else range(1, 10)
        ax.xaxis.set_major_locator(LogLocator(subs=steps) if high > 3 * low else AutoLocator())
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel(f"{measure[0].upper()}{measure[1:]}, with its {100 * level:g}% interval")
    return ax


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
