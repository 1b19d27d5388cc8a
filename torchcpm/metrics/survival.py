"""Brier scores for right-censored times."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.precision import aligned, as_stored
from torchcpm.metrics.rows import Rows
from torchcpm.outcomes import ends


def brier_score(
    survival: Any, y: Any, times: Any, weights: Any = None, *, train: Any = None
) -> Tensor:
    """The mean squared error (m,) of ``survival`` (..., m), the predicted P(Y > t) at ``times``.

    A row whose status at t is known is weighted by one over its chance of staying uncensored
    until then. That chance is the Kaplan-Meier estimate from ``train``, or else from ``y`` (...).
    It assumes that censoring is independent of the outcome and of the predictors.

    Example:
        >>> y = torchcpm.Censored.from_events([1.0, 2.0, 3.0, 4.0], [1, 0, 1, 1])
        >>> torchcpm.metrics.brier_score(torch.full((4, 1), 0.5), y, [2.5]).tolist()
        [0.25]
    """
    rows = Rows.read(y, weights, survival)
    time, event = _times_and_events(rows, "y")
    times = as_stored(rows.grid(times, "times"))
    survival = rows.values(survival, "survival", len(times)).double()
    reference = rows if train is None else Rows.read(train, None, time, "train")
    points, uncensored = _censoring_curve(reference)
    at_times = uncensored[torch.searchsorted(*aligned(points, times), right=True)]
    if not ((at_times > 0) & times.isfinite()).all():
        raise ValueError(
            f"times must lie before {float(points[-1]):g}, by when every row has ended or been "
            "censored. Leave the later ones out."
        )
    before_event = uncensored[torch.searchsorted(*aligned(points, time))]
    past = torch.le(*aligned(time[:, None], times))
    ended = past & event[:, None]
    errors = torch.where(ended, survival.square() / before_event[:, None].clamp(min=1e-300), 0)
    return rows.mean(errors + ~past * (1 - survival).square() / at_times)


def integrated_brier_score(
    survival: Any, y: Any, times: Any, weights: Any = None, *, train: Any = None
) -> Tensor:
    """The average of :func:`brier_score` over the span of increasing ``times``, by trapezoids.

    Example:
        >>> survival = torch.full((3, 2), 0.5)
        >>> torchcpm.metrics.integrated_brier_score(survival, [1, 2, 3], [1.5, 2.5]).item()
        0.25
    """
    scores = brier_score(survival, y, times, weights, train=train)
    grid = as_tensor(times, "times").to(scores.device).double().reshape(-1)
    if len(grid) < 2 or not (grid.diff() > 0).all():
        raise ValueError("times must hold two or more increasing values. Sort them.")
    return torch.trapezoid(scores, grid) / (grid[-1] - grid[0])


def _times_and_events(rows: Rows, name: str) -> tuple[Tensor, Tensor]:
    low, high = ends(rows.y)
    if not (low.isfinite() & ((low == high) | high.isinf())).all():
        raise ValueError(
            f"{name} has left- or interval-censored rows, and a Brier score allows only right "
            "censoring. Use concordance or the log-likelihood."
        )
    return as_stored(low), low == high


def _censoring_curve(rows: Rows) -> tuple[Tensor, Tensor]:
    """Each distinct time, and the chance of being uncensored before the first and after each."""
    time, event = _times_and_events(rows, "train")
    points, place = time.unique(return_inverse=True)
    leaving, censored = (
        counts.new_zeros(len(points)).scatter_add_(0, place, counts)
        for counts in (rows.weights, rows.weights * ~event)
    )
    # An event comes before a censoring at the same time, so it is not at risk of that.
    later = pad(leaving[1:].flip(0).cumsum(0).flip(0), (0, 1))
    staying = torch.where(censored > 0, later / (later + censored), 1)
    return points, pad(staying.cumprod(0), (1, 0), value=1)
