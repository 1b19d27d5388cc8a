"""Make the batches of one optimiser step count as a single large batch would."""

import lightning
import torch
from torch import Tensor

from torchcpm.inputs.messages import warn


class Accumulation:
    """A step's loss is its summed loss over its total weight, known only after its last batch.

    So each batch is divided by the mean weight of the batches so far, and the earlier gradients are
    corrected whenever that changes. They are then right before any hook or clipping sees them.
    """

    def __init__(self) -> None:
        self._weights: dict[int, Tensor] = {}
        self._divisor: Tensor | None = None

    def divisor(self, module: lightning.LightningModule, weight: Tensor, batch_idx: int) -> Tensor:
        """What to divide this batch's summed loss by. Call it before the backward pass."""
        trainer = module.trainer
        size = trainer.accumulate_grad_batches
        if size > 1 and trainer.strategy.handles_gradient_accumulation:
            warn(
                "This strategy accumulates gradients by itself, so each batch counts equally, "
                "whatever its total weight."
            )
            size = 1
        if batch_idx % size == 0:
            self._weights.clear()
            self._divisor = None
        self._weights[batch_idx] = weight
        # Lightning divides every loss by the full size, even in an epoch's short last step.
        ends_epoch = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        total = torch.stack(list(self._weights.values())).sum()
        divisor = total / (size if ends_epoch else len(self._weights))
        divisor = divisor.masked_fill(total == 0, 1)
        if self._divisor is not None:
            correction = self._divisor / divisor
            for parameter in module.parameters():
                if parameter.grad is not None:
                    parameter.grad.mul_(correction.to(parameter.grad.device))
        self._divisor = divisor
        return divisor
