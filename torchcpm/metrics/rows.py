"""What the metrics share: reading their arguments as checked rows."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcpm.backend import lacks_float64
from torchcpm.inputs.arrays import as_each, as_tensor, as_weights
from torchcpm.inputs.messages import counted
from torchcpm.outcomes import Censored, Outcome, as_outcome, as_training_outcome


class Rows(NamedTuple):
    """The outcomes (n,) with weight, those weights, and their places in the given ``shape``."""

    y: Outcome
    weights: Tensor
    used: Tensor
    shape: torch.Size

    @classmethod
    def read(cls, y: Any, weights: Any, like: Any, name: str = "y") -> "Rows":
        outcome = as_outcome(y, name)
        device = like.device if isinstance(like, Tensor) else outcome.device
        device = torch.device("cpu") if lacks_float64(device) else device
        outcome = outcome[..., 0] if outcome.ndim > 1 and outcome.shape[-1] == 1 else outcome
        shape, outcome = outcome.shape, outcome.to(device).reshape(-1)
        given = (
            torch.ones(shape, device=device)
            if weights is None
            else as_each(weights, "weights", shape)
        )
        counts = as_weights(given.reshape(-1), len(outcome), device)
        used = counts > 0
        return cls(as_training_outcome(outcome[used], name), counts[used], used, shape)

    def exact(self, metric: str) -> Tensor:
        if isinstance(self.y, Censored):
            raise ValueError(
                f"y is censored, so it has no {metric}. Use brier_score or concordance."
            )
        return self.y

    def values(self, values: Any, name: str, columns: int | None = None) -> Tensor:
        """One value (n,) for each row, or with ``columns``, that many (n, columns)."""
        each = as_tensor(values, name)
        if columns is None:
            each = as_each(each, name, self.shape).reshape(-1)
        elif each.shape == (*self.shape, columns) or (columns == 1 and each.shape == self.shape):
            each = each.reshape(-1, columns)
        else:
            raise ValueError(
                f"{name} has shape {tuple(each.shape)}. Pass {(*self.shape, columns)}: a row for "
                "each outcome. A distribution's answers to a grid need .movedim(0, -1)."
            )
        each = each.to(self.used.device)[self.used]
        if missing := int(each.isnan().sum()):
            raise ValueError(f"{name} has {counted(missing, 'NaN')}. Give those rows weight 0.")
        return each

    def mean(self, values: Tensor) -> Tensor:
        return self.weights @ values.double() / self.weights.sum()

    def grid(self, values: Any, name: str) -> Tensor:
        return as_tensor(values, name).to(self.used.device).reshape(-1)
