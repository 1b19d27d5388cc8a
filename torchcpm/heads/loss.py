"""A head's negative log-likelihood, for outcomes of any shape. Nothing here waits for a device."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads.bins import Bins
from torchcpm.inputs.arrays import as_each, as_mask, as_tensor
from torchcpm.inputs.precision import aligned
from torchcpm.outcomes import Censored, Outcome, ends, nudged
from torchcpm.outcomes.censored import require_full_precision


class Counted(NamedTuple):
    """Each cell's weight, zero where masked, and the cells that have none. None if all count."""

    weights: Tensor | None
    ignored: Tensor | None

    @classmethod
    def read(cls, weights: Any, mask: Any, y: Outcome, dtype: torch.dtype) -> "Counted":
        if weights is not None:
            weights = as_each(weights, "weights", y.shape, dtype).to(y.device, dtype)
            weights = weights.masked_fill(weights < 0, torch.nan)
        if mask is not None:
            kept = as_mask(mask, y.shape).to(y.device)
            weights = kept.to(dtype) if weights is None else weights.masked_fill(~kept, 0)
        return cls(weights, None if weights is None else weights == 0)

    def outcomes(self, y: Outcome, harmless: Tensor) -> Outcome:
        """Masking only the result would leave NaN in the gradient, so the inputs are replaced."""
        if self.ignored is None:
            return y
        if isinstance(y, Censored):
            low, high = (
                y.low.masked_fill(self.ignored, -math.inf),
                y.high.masked_fill(self.ignored, math.inf),
            )
            return Censored.unchecked(low, high)
        return torch.where(self.ignored, harmless.to(y.dtype), y)

    def reduce(self, loss: Tensor, reduction: str) -> Tensor:
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction is {reduction!r}. Use 'mean', 'sum' or 'none'.")
        if self.weights is None or self.ignored is None:
            return (
                loss if reduction == "none" else loss.mean() if reduction == "mean" else loss.sum()
            )
        loss = loss.masked_fill(self.ignored, 0) * self.weights
        if reduction != "mean":
            return loss if reduction == "none" else loss.sum()
        total = self.weights.sum()
        return loss.sum() / total.masked_fill(total == 0, 1)


def losses(
    dist: OutcomeDistribution,
    y: Outcome,
    entry: Any,
    ignored: Tensor | None,
    tolerance: float,
    bins: Bins | None,
) -> Tensor:
    """Each cell's loss; with ``entry``, given that its outcome is above that."""
    if entry is None:
        return dist._loss(y if bins is None else bins.outcomes(y))
    entry = as_tensor(entry, "entry", dist.compute_dtype).detach().to(y.device)
    require_full_precision(entry, "entry")
    entry = entry.expand(y.shape) if entry.ndim == 0 else as_each(entry, "entry", y.shape)
    # An open end is infinite, which needs a float.
    entry = entry if entry.is_floating_point() else entry.to(dist.compute_dtype)
    entry, low, high = aligned(entry, *ends(y))
    entry = entry if ignored is None else entry.masked_fill(ignored, -math.inf)
    # An outcome that passed through float32 may lie just above the entry time that it equals.
    valid = (nudged(entry, tolerance) < high) & ((entry.float() != high) | (high % 1 == 0))
    entry = entry.masked_fill(~valid, -math.inf)
    if isinstance(y, Censored):
        y = Censored.unchecked(low.maximum(entry), high)
    if bins is not None:
        y = bins.outcomes(y)
        entry = bins.entries(entry, y)
    seen = Censored.unchecked(entry, torch.full_like(entry, math.inf))
    return torch.where(valid, dist._loss(y) - dist._loss(seen), torch.nan)
