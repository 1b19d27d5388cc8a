"""Observed against predicted probabilities, corrected for optimism."""

from typing import Any

from matplotlib.axes import Axes

from torchcpm.linear import Fit
from torchcpm.linear.inference.checks import validation
from torchcpm.plots.drawing import axes, outcome_name, plain


def calibration(
    fit: Fit,
    at: Any = None,
    replicates: int = 200,
    *,
    seed: int = 0,
    progress: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The share of rows above ``at`` against its prediction, as in :meth:`Fit.validate`.

    Example:
        >>> from torchcpm import plots
        >>> plots.calibration(fit, 1.0, 2).get_xlabel()
        'Predicted P(mercury > 1)'
    """
    table = validation.calibration(fit._model, at, validation.Bootstrap(replicates, seed, progress))
    ax = axes(ax)
    ax.plot(table["predicted"], table["apparent"], ":", label="apparent")
    ax.plot(table["predicted"], table["corrected"], label="corrected for optimism")
    limits = table.min(axis=None), table.max(axis=None)
    ax.plot(limits, limits, color="0.3", linestyle="--", linewidth=1, label="ideal")
    event = f"P({outcome_name(fit)} > {plain(table.attrs['at'])})"
    ax.set(xlabel=f"Predicted {event}", ylabel=f"Observed {event}")
    ax.legend()
    return ax
