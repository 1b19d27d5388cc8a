"""Scores of predicted quantiles, intervals and probabilities."""

from typing import Any

import torch
from torch import Tensor

from torchcpm.inputs.precision import aligned, as_stored
from torchcpm.metrics.rows import Rows


def quantile_loss(quantiles: Any, y: Any, q: Any, weights: Any = None) -> Tensor:
    """The mean pinball loss of ``quantiles`` (..., m) at probabilities ``q`` (m,), for y (...).

    Twice its mean over an even grid of q approaches the CRPS.

    Example:
        >>> torchcpm.metrics.quantile_loss([1.0, 1.0], [0.0, 5.0], 0.75).item()
        1.625
    """
    rows = Rows.read(y, weights, quantiles)
    q = _probabilities(rows, q)
    errors = (
        rows.exact("quantile loss")[:, None] - rows.values(quantiles, "quantiles", len(q)).double()
    )
    return rows.mean(pinball(errors, q).mean(1))


def coverage(lower: Any, upper: Any, y: Any, weights: Any = None) -> Tensor:
    """The share of outcomes (...) with ``lower <= y <= upper``.

    Example:
        >>> torchcpm.metrics.coverage([0, 0], [1, 1], [1, 2]).item()
        0.5
    """
    rows = Rows.read(y, weights, lower)
    given = rows.values(lower, "lower"), rows.values(upper, "upper"), rows.exact("coverage")
    return rows.mean(within(*map(as_stored, given)))


def calibration(below: Any, through: Any, q: Any, weights: Any = None) -> Tensor:
    """For each of ``q`` (m,), the share of outcomes under their predicted q quantile.

    It equals q if the predictions are calibrated. ``below`` and ``through`` (...) are P(Y < y) and
    P(Y <= y), as ``dist.probability_range(y)`` gives them. A tied or censored outcome is spread
    evenly between the two.

    Example:
        >>> torchcpm.metrics.calibration([0.0, 0.9], [0.5, 0.9], [0.25, 0.5]).tolist()
        [0.25, 0.5]
    """
    rows = Rows.read(below, weights, below, "below")
    low, high = rows.values(below, "below").double(), rows.values(through, "through").double()
    if not ((low >= 0) & (low <= high + 1e-6) & (high <= 1)).all():
        raise ValueError("below and through must be probabilities, in that order.")
    return rows.mean(share_under(low, high, _probabilities(rows, q)))


def pinball(errors: Tensor, q: Tensor) -> Tensor:
    return torch.maximum(q * errors, (q - 1) * errors)


def within(lower: Tensor, upper: Tensor, y: Tensor) -> Tensor:
    return torch.le(*aligned(lower, y)) & torch.le(*aligned(y, upper))


def share_under(low: Tensor, high: Tensor, q: Tensor) -> Tensor:
    low, high = low[..., None], high[..., None]
    return torch.where(high > low, ((q - low) / (high - low)).clamp(0, 1), q >= high)


def _probabilities(rows: Rows, q: Any) -> Tensor:
    values = rows.grid(q, "q").double()
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError("q must hold probabilities from 0 to 1. For the median, pass 0.5.")
    return values
