"""Brier scores for right-censored times."""

import numbers
from typing import Any

import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.precision import aligned, as_stored
from torchcpm.metrics.censoring import Censoring, times_and_events
from torchcpm.metrics.rows import Rows
from torchcpm.outcomes import Censored
from torchcpm.outcomes.causes import as_causes, as_times, require_known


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
    times = as_stored(rows.grid(times, "times"))
    survival = rows.values(survival, "survival", len(times)).double()
    return _weighted_errors(rows, times, train, survival.square(), (1 - survival).square())


def cause_brier_score(
    incidence: Any,
    time: Any,
    cause: Any,
    times: Any,
    weights: Any = None,
    *,
    of: int = 1,
    train: Any = None,
) -> Tensor:
    """The mean squared error (m,) of one cause's predicted ``incidence`` (..., m) at ``times``.

    A row that ended in another cause is known not to have had this one. Censoring is weighted for
    as in :func:`brier_score`.

    Args:
        time, cause: (...) each; cause 0 is censored.
        of: The cause that ``incidence`` is for.
        train: A pair of time and cause, from which to estimate the censoring.

    Example:
        >>> incidence = torch.full((4, 1), 0.25)
        >>> torchcpm.metrics.cause_brier_score(incidence, [1, 2, 3, 4], [1, 2, 1, 0], 2.5).tolist()
        [0.1875]
    """
    if not (isinstance(of, numbers.Integral) and of >= 1):
        raise ValueError(f"of is {of!r}. Name the cause to score: 1, 2, and so on.")
    rows, cause = _first_events(time, cause, weights, incidence)
    if train is not None:
        if not (isinstance(train, list | tuple) and len(train) == 2):
            raise ValueError("train must be a pair. Pass the training rows' (time, cause).")
        train = _first_events(train[0], train[1], None, incidence)[0].y
    times = as_stored(rows.grid(times, "times"))
    incidence = rows.values(incidence, "incidence", len(times)).double()
    once_ended = ((cause == of).double()[:, None] - incidence).square()
    return _weighted_errors(rows, times, train, once_ended, incidence.square())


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


def _weighted_errors(
    rows: Rows, times: Tensor, train: Any, once_ended: Tensor, while_lasting: Tensor
) -> Tensor:
    """The mean (m,) of whichever error (n, m) applies to each row whose status is known."""
    time, event = times_and_events(rows)
    censoring = Censoring.estimate(rows, train)
    past = torch.le(*aligned(time[:, None], times))
    before_event = censoring.before(time)[:, None].clamp(min=1e-300)
    errors = torch.where(past & event[:, None], once_ended / before_event, 0)
    return rows.mean(errors + ~past * while_lasting / censoring.through(times))


def _first_events(time: Any, cause: Any, weights: Any, like: Any) -> tuple[Rows, Tensor]:
    """The rows of an event of any cause, and their causes."""
    rows = Rows.read(as_times(time), weights, like, "time")
    cause = rows.values(as_causes(cause), "cause")
    require_known(cause, None)
    return rows._replace(y=Censored.from_events(rows.y, cause > 0)), cause
