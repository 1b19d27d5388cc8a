"""The marginal distribution of the training outcomes, from which every head starts."""

from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist

from torchcpm.backend import require_float64
from torchcpm.inputs.arrays import as_weights
from torchcpm.outcomes import (
    Censored,
    Outcome,
    as_bounds,
    as_tolerance,
    as_training_outcome,
    outcome_labels,
)
from torchcpm.outcomes.levels import Levels
from torchcpm.outcomes.tabulation import marginal_masses, tabulate

MPS_REMEDY = "Keep the head on the CPU or CUDA; in Lightning, pass accelerator='cpu'."


def marginal(
    y: Any, bounds: Any, weights: Any, tie_tolerance: float, distributed: bool
) -> tuple[Levels, Tensor]:
    """The outcome's levels, and the probability of each."""
    bounds = as_bounds(bounds, outcome_labels(y))
    outcome = as_training_outcome(y)
    require_float64(outcome.device, MPS_REMEDY)
    if weights is not None:
        weights = as_weights(weights, len(outcome), outcome.device)
    if distributed:
        outcome = _gather_outcome(outcome)
        weights = None if weights is None else _gather(weights)
    if weights is not None:
        outcome, weights = outcome[weights > 0], weights[weights > 0]
    table = tabulate(outcome, bounds, as_tolerance(tie_tolerance))
    weights = None if weights is None else weights[table.order]
    return table.levels, marginal_masses(table.first, table.last, weights, len(table.levels))


def _gather_outcome(y: Outcome) -> Outcome:
    return Censored(_gather(y.low), _gather(y.high)) if isinstance(y, Censored) else _gather(y)


def _gather(values: Tensor) -> Tensor:
    """Every process's rows, in rank order. Shards may differ in length."""
    if not (dist.is_available() and dist.is_initialized()):
        raise ValueError(
            "distributed=True needs a process group. Call torch.distributed.init_process_group "
            "first, or pass all the outcomes and leave distributed off."
        )
    lengths = [values.new_zeros(1, dtype=torch.int64) for _ in range(dist.get_world_size())]
    dist.all_gather(lengths, values.new_full((1,), len(values), dtype=torch.int64))
    own = values.new_zeros(int(torch.cat(lengths).max()))
    own[: len(values)] = values
    shards = [torch.empty_like(own) for _ in lengths]
    dist.all_gather(shards, own)
    return torch.cat([shard[: int(n)] for shard, n in zip(shards, lengths, strict=True)])
