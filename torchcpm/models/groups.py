"""Which parameters decay, and which learn at the head's rate."""

import math
from numbers import Real
from typing import Any

from torch import nn

from torchcpm.networks import SemiStructured


def parameter_groups(
    backbone: nn.Module,
    head: nn.Module,
    lr: float | None,
    head_lr: float | None,
    weight_decay: float | None,
) -> list[dict[str, Any]]:
    """The backbone's matrices, then its other parameters, then the head's.

    None leaves a value to the optimiser. With no ``head_lr``, the last two groups are one.
    """
    require_rate(head_lr, "head_lr")
    fast = list(head.parameters())
    if head_lr is not None:
        # Coefficients start at zero and have as far to go as the cutpoints.
        fast += [each.raw_beta for each in backbone.modules() if isinstance(each, SemiStructured)]
    taken = {id(each) for each in fast}
    trained = [e for e in backbone.parameters() if e.requires_grad and id(e) not in taken]
    matrices = [each for each in trained if each.ndim >= 2]
    vectors = [each for each in trained if each.ndim < 2]
    groups = [{"params": matrices, "lr": lr, "weight_decay": weight_decay}]
    if head_lr is None:
        groups.append({"params": vectors + fast, "lr": lr, "weight_decay": 0.0})
    else:
        groups.append({"params": vectors, "lr": lr, "weight_decay": 0.0})
        groups.append({"params": fast, "lr": head_lr, "weight_decay": 0.0})
    return [{name: each for name, each in group.items() if each is not None} for group in groups]


def require_rate(rate: Any, name: str) -> None:
    if rate is not None and not (isinstance(rate, Real) and 0 <= float(rate) < math.inf):
        raise ValueError(f"{name} is {rate!r}. Use a learning rate of 0 or more, such as 1e-2.")
