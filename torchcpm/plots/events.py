"""Pictures of a network's predicted times to an event, from time 0."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchcpm.distributions import CompetingRisksDistribution, OutcomeDistribution
from torchcpm.inputs.arrays import require_length
from torchcpm.inputs.messages import listed
from torchcpm.plots.drawing import axes, plain

_POINTS = 1001
_MOST_NAMED = 10


@torch.no_grad()
def predicted_survival(
    dist: OutcomeDistribution | CompetingRisksDistribution,
    until: float,
    labels: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """P(no event by t) for each of a head's n predictions, from time 0 to ``until``.

    A curve stops where the outcome's censored end begins. For a linear fit, :func:`survival` draws
    intervals too.

    Example:
        >>> from torchcpm import plots
        >>> head = torchcpm.CPMHead.from_outcomes([2.0, 3.0, 5.0, 8.0])
        >>> plots.predicted_survival(head(torch.tensor([0.0, 1.0])), 8).get_xlim()[0].item()
        0.0
    """
    times = _times(dist, until)
    curves = dist.sf(times)
    if isinstance(dist, OutcomeDistribution) and dist._censored_ends[1]:
        # A distribution puts censored mass at its bound, which is no fall in survival.
        curves = curves.masked_fill(curves == 0, math.nan)
    return _draw(times, curves, labels, "P(no event so far)", ax)


@torch.no_grad()
def incidence(
    dist: CompetingRisksDistribution,
    until: float,
    cause: int | str = 1,
    labels: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The cumulative incidence of one ``cause``, by number from 1 or by name, from time 0.

    Example:
        >>> from torchcpm import plots
        >>> head = torchcpm.CompetingRisksHead.from_outcomes([1, 2, 3, 4], [1, 2, 1, 0])
        >>> plots.incidence(head(torch.zeros(1, 2)), 4, cause=2).get_ylabel()
        'Cumulative incidence: cause 2'
    """
    if not isinstance(dist, CompetingRisksDistribution):
        raise ValueError("incidence draws competing risks. For one kind, use predicted_survival.")
    count, names = len(dist.margins), dist.names or []
    causes = [*range(1, count + 1), *names]
    if cause not in causes:
        raise ValueError(f"cause is {cause!r}. Use one of {listed(causes, 20)}.")
    place, times = causes.index(cause) % count, _times(dist, until)
    name = names[place] if names else f"cause {place + 1}"
    curves = dist.incidence(times)[..., place]
    return _draw(times, curves, labels, f"Cumulative incidence: {plain(name)}", ax)


def _times(dist: OutcomeDistribution | CompetingRisksDistribution, until: float) -> Tensor:
    """A grid that broadcasts against the predictions."""
    if not isinstance(dist, OutcomeDistribution | CompetingRisksDistribution):
        raise ValueError(f"dist is a {type(dist).__name__}. Pass what a head returns.")
    if not (isinstance(until, numbers.Real) and 0 < float(until) < math.inf):
        raise ValueError(f"until is {until!r}. Pass the last time to draw, which is above 0.")
    grid = torch.from_numpy(np.linspace(0, until, _POINTS))
    return grid.reshape(-1, *[1] * len(dist.batch_shape))


def _draw(
    times: Tensor, curves: Tensor, labels: Sequence[Any] | None, title: str, ax: Axes | None
) -> Axes:
    x, y = times.flatten().numpy(), curves.reshape(len(times), -1).cpu().float().numpy()
    ax, count = axes(ax), y.shape[1]
    named = labels is not None or count <= _MOST_NAMED
    style: dict[str, Any] = {} if named else {"color": "C0", "alpha": 0.3, "linewidth": 0.8}
    lines = ax.step(x, y, where="post", **style)
    ax.set(xlabel="Time", ylabel=title, xlim=(0, x[-1]), ylim=(0, None))
    if labels is not None or (named and count > 1):
        names = [f"row {row}" for row in range(count)] if labels is None else labels
        require_length(len(names), "labels", count)
        ax.legend(lines, [plain(name) for name in names])
    return ax
