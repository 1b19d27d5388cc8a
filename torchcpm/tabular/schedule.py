"""A learning-rate schedule that allows for parameters that join during training."""

from collections.abc import Callable
from typing import Any

import torch


class Schedule(torch.optim.lr_scheduler.LambdaLR):
    """Each rate is ``share(steps done)`` of its first one.

    A group that is added later, as when a backbone is unfrozen, keeps whatever rate it is given
    and changes in proportion from there.
    """

    def __init__(self, optimiser: torch.optim.Optimizer, share: Callable[[int], float]) -> None:
        super().__init__(optimiser, share)

    def get_lr(self) -> list[Any]:
        share = self.lr_lambdas[0]
        now, before = share(self.last_epoch), share(max(0, self.last_epoch - 1))
        joined = self.optimizer.param_groups[len(self.base_lrs) :]
        return [rate * now for rate in self.base_lrs] + [
            group["lr"] * (now / before if before else 0.0) for group in joined
        ]
