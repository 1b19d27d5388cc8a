"""How well predictions order the outcomes."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import argsort
from torchcpm.metrics.rows import Rows
from torchcpm.outcomes import ends


def concordance(predicted: Any, y: Any, weights: Any = None) -> Tensor:
    """Harrell's C: among pairs whose order is known, the share that ``predicted`` orders rightly.

    **A larger prediction means a larger outcome**, as eta does, so negate a risk score. Tied
    predictions count a half. ``y`` (...) may be censored in any way. It takes O(n log n) time.

    Example:
        >>> y = torchcpm.Censored.from_events([1.0, 2.0, 3.0], [1, 0, 1])
        >>> torchcpm.metrics.concordance([0.5, 0.9, 0.1], y).item()
        0.5
    """
    rows = Rows.read(y, weights, predicted)
    wrong, pairs = discordant_pairs(
        rows.values(predicted, "predicted").detach(), *ends(rows.y), rows.weights
    )
    if not pairs > 0:
        raise ValueError("y: no two outcomes are known to differ, so there is nothing to order.")
    return 1 - wrong / pairs


def discordant_pairs(
    predicted: Tensor, low: Tensor, high: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The weight of the pairs ordered wrongly, with half the tied; and of all in a known order."""
    ranks = predicted.unique(return_inverse=True)[1]
    points = torch.stack([low, high]).unique(return_inverse=True)[1]
    # A lower end is excluded unless the value is exact, so it lies just after its point.
    starts = 2 * points[0] + (low < high)
    order = argsort(starts)
    first_later = torch.searchsorted(starts[order], 2 * points[1], right=True)
    later, lower, tied = _compare_with_later(ranks[order], weights[order], first_later, ranks)
    return weights @ (lower + tied / 2), weights @ later


def _compare_with_later(
    ranks: Tensor, weights: Tensor, start: Tensor, own: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The weight from each ``start`` on: in all, with a rank below ``own``, and with that rank.

    The rows are partitioned by one bit of the rank after another, as in a wavelet matrix. Those
    that agree with ``own`` so far always lie in one run, from ``start`` to ``stop``.
    """

    def between(values: Tensor) -> Tensor:
        running = pad(values.cumsum(0), (1, 0))
        return running[stop] - running[start]

    stop, rows = torch.full_like(start, len(ranks)), torch.arange(len(ranks) + 1, device=own.device)
    total, lower = between(weights), torch.zeros_like(weights)
    for bit in reversed(range(int(ranks.max()).bit_length())):
        clear, wanted = (ranks >> bit) & 1 == 0, (own >> bit) & 1 == 1
        lower += between(weights * clear) * wanted
        to_clear = pad(clear.cumsum(0), (1, 0))
        to_set = to_clear[-1] + rows - to_clear
        start, stop = (torch.where(wanted, to_set[end], to_clear[end]) for end in (start, stop))
        place = torch.where(clear, to_clear[:-1], to_set[:-1])
        ranks, weights = (torch.empty_like(v).scatter_(0, place, v) for v in (ranks, weights))
    return total, lower, between(weights)
