"""The marginal distribution of the training outcomes, from which every head starts."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributed as dist

from torchcpm.backend import lacks_float64
from torchcpm.inputs.arrays import as_each, as_mask, as_weights
from torchcpm.inputs.messages import warn
from torchcpm.inputs.precision import aligned
from torchcpm.outcomes import (
    Bounds,
    Censored,
    Outcome,
    as_outcome,
    as_tolerance,
    as_training_outcome,
    ends,
    outcome_labels,
)
from torchcpm.outcomes.levels import Levels
from torchcpm.outcomes.nonparametric import marginal_masses
from torchcpm.outcomes.tabulation import tabulate


class Outcomes(NamedTuple):
    """The outcomes (n,) that count, their weights and categories, and where the head belongs."""

    y: Outcome
    weights: Tensor | None
    labels: list[Any] | None
    device: torch.device

    def marginal(self, bounds: Bounds, tie_tolerance: float) -> tuple[Levels, Tensor]:
        """The outcome's levels, and the probability of each."""
        table = tabulate(self.y, bounds, as_tolerance(tie_tolerance, self.y))
        weights = None if self.weights is None else self.weights[table.order]
        return table.levels, marginal_masses(table.first, table.last, weights, len(table.levels))

    def in_float32(self, bounds: Bounds, tie_tolerance: float) -> "Outcomes":
        """Merge the levels that float32 cannot tell apart, and say so."""
        low = ends(self.y)[0]
        if low.dtype != torch.float64:
            return self
        rounded = self._replace(y=self.y.float())
        before = len(self.marginal(bounds, tie_tolerance)[0])
        remedy = "Subtract a constant from y, or compute in float64."
        try:
            after = len(rounded.marginal(bounds, tie_tolerance)[0])
        except ValueError:
            after = 1
        if after < 2 or (ends(rounded.y)[0].isinf() & ~low.isinf()).any():
            raise ValueError(f"y: float32 cannot tell its {before:,} levels apart. {remedy}")
        if after < before:
            warn(
                f"y: float32 merges its {before:,} levels into {after:,}. If that matters: {remedy}"
            )
        return rounded


def read_outcomes(y: Any, weights: Any, mask: Any, distributed: bool) -> Outcomes:
    """Outcomes of any shape as rows, less those that are masked or have no weight."""
    found = gather_outcomes(y, weights, mask, distributed)
    return found._replace(y=as_training_outcome(found.y))


def gather_outcomes(y: Any, weights: Any, mask: Any, distributed: bool) -> Outcomes:
    """The same rows, with their values unchecked."""
    return (_from_every_process if distributed else _counted_rows)(y, weights, mask)


def _counted_rows(y: Any, weights: Any, mask: Any) -> Outcomes:
    outcome, labels = as_outcome(y), outcome_labels(y)
    if outcome.device.type == "meta":
        raise ValueError(
            "y is on the meta device, so it has no values. Where a model is built on that device, "
            "as in from_pretrained, pass a list, an array, or a tensor with device='cpu'."
        )
    outcome = outcome[..., 0] if outcome.ndim > 1 and outcome.shape[-1] == 1 else outcome
    home, shape = outcome.device, outcome.shape
    device = torch.device("cpu") if lacks_float64(home) else home
    outcome = outcome.to(device).reshape(-1)
    if weights is not None:
        weights = as_each(weights, "weights", shape).to(device).reshape(-1)
    if mask is not None:
        kept = as_mask(mask, shape).to(device).reshape(-1)
        outcome, weights = outcome[kept], None if weights is None else weights[kept]
    if weights is not None:
        weights = as_weights(weights, len(outcome), device)
        outcome, weights = outcome[weights > 0], weights[weights > 0]
    if labels is not None and isinstance(outcome, Tensor) and not outcome.isnan().any():
        outcome = outcome.long()
    return Outcomes(outcome, weights, labels, home)


def _from_every_process(y: Any, weights: Any, mask: Any) -> Outcomes:
    """Every process's rows, in rank order. A fault on one process is raised on all."""
    if not (dist.is_available() and dist.is_initialized()):
        raise ValueError(
            "distributed=True needs a process group. Call torch.distributed.init_process_group "
            "first, or pass all the outcomes and leave distributed off."
        )
    try:
        own = _counted_rows(y, weights, mask)
        sent: Any = own._replace(
            y=own.y.cpu(), weights=None if own.weights is None else own.weights.cpu()
        )
    except ValueError as error:
        sent = f"process {dist.get_rank()}: {error}"
    # An NCCL group cannot carry host tensors.
    group, shards = dist.new_group(backend="gloo"), [sent] * dist.get_world_size()
    try:
        dist.all_gather_object(shards, sent, group)
    finally:
        dist.destroy_process_group(group)
    if faults := [shard for shard in shards if isinstance(shard, str)]:
        raise ValueError(faults[0])
    shards = [shard for shard in shards if len(shard.y)] or shards
    if any(shard.labels != shards[0].labels for shard in shards):
        raise ValueError("y has other categories on another process. Declare the same ones on all.")
    device = own.y.device
    sides = zip(*(ends(shard.y) for shard in shards), strict=True)
    low, high = (torch.cat(aligned(*side)).to(device) for side in sides)
    pooled = Censored(low, high) if any(isinstance(s.y, Censored) for s in shards) else low
    if any(shard.weights is not None for shard in shards):
        each = [torch.ones_like(ends(s.y)[0]) if s.weights is None else s.weights for s in shards]
        weights = torch.cat([part.double() for part in each]).to(device)
    else:
        weights = None
    return Outcomes(pooled, weights, shards[0].labels, own.device)
