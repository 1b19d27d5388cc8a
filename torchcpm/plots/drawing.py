"""What the plots share."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes

from torchcpm.linear import Fit, PooledFit
from torchcpm.linear.design import FormulaDesign

AnyFit = Fit | PooledFit


def axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def plain(text: Any) -> str:
    """Users' text must not be read as mathematics."""
    return (f"{text:g}" if isinstance(text, float) else str(text)).replace("$", r"\$")


def shade(ax: Axes, x: Any, table: pd.DataFrame, line: Any, alpha: float, **style: Any) -> None:
    lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=alpha, linewidth=0, **style)


def shade_steps(
    ax: Axes, x: np.ndarray, table: pd.DataFrame, line: Any, alpha: float, **style: Any
) -> None:
    """Each step gets both of its ends, so it is shaded even if the next has no interval."""
    steps = table.iloc[np.arange(len(x)).repeat(2)[:-1]]
    shade(ax, x.repeat(2)[1:], steps, line, alpha, **style)


def between(low: np.ndarray, high: np.ndarray, seed: int) -> np.ndarray:
    return np.asarray(low + np.random.default_rng(seed).random(low.shape) * (high - low))


def outcome_name(fit: AnyFit) -> str:
    design = fit._model.parts.location.design
    outcome = design.formula.outcome[0] if isinstance(design, FormulaDesign) else "Y"
    if "Censored" not in outcome:
        return plain(outcome)
    named = re.match(r"Censored\.from_\w+\((`[^`]+`|[^,(]+),", outcome)
    return plain(named[1].strip("`")) if named else "Y"
