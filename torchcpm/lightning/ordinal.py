"""The scores of an ordered outcome, summed over an epoch."""

from typing import Any

import torch
from torch import Tensor

from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import CPMHead
from torchcpm.metrics.ordinal import confusion, kappa_of, squared_cdf_error

# Numbers are grades if they have few levels. Whole numbers, such as ages, may have more.
_FEW_LEVELS, _FEW_WHOLE_LEVELS = 32, 256


def is_ordered(head: Any) -> bool:
    if not isinstance(head, CPMHead) or head._bins() is not None:
        return False
    count = len(head.levels)
    if head.labels is not None or count <= _FEW_LEVELS:
        return True
    return count <= _FEW_WHOLE_LEVELS and not bool((head.levels % 1).any())


def ordinal_sums(dist: OutcomeDistribution, y: Tensor, weights: Tensor) -> Tensor:
    """(K, K + 2), by true level: the weight of each median, the absolute error and the RPS."""
    levels = dist._masses()[0].to(weights.dtype)
    y, median = y.to(weights.dtype), dist.icdf(0.5).to(weights.dtype)
    middles = (levels[1:] + levels[:-1]) / 2
    true, guess = (torch.bucketize(each.contiguous(), middles) for each in (y, median))
    scores = torch.stack([(median - y).abs(), squared_cdf_error(dist.probs.to(y.dtype), true)], -1)
    scores = (scores * weights[..., None]).masked_fill(weights[..., None] == 0, 0)
    by_level = scores.new_zeros(len(levels), 2).index_add(0, true.flatten(), scores.view(-1, 2))
    return torch.cat([confusion(true, guess, weights, len(levels)), by_level], 1)


def ordinal_scores(sums: Tensor) -> dict[str, Tensor]:
    table, errors, rps = sums[:, :-2], sums[:, -2], sums[:, -1]
    totals = table.sum(1)
    found = {
        "rps": rps.sum() / totals.sum(),
        "mae": errors.sum() / totals.sum(),
        "macro_mae": (errors / totals.masked_fill(totals == 0, torch.nan)).nanmean(),
    }
    # A NaN prediction has no place in the table.
    return {**found, "kappa": kappa_of(table).masked_fill(found["mae"].isnan(), torch.nan)}
