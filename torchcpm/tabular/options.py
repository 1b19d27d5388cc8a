"""The options of the model for tables, which its three doors share."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcpm.links import Link

OUTCOMES = ("auto", "continuous", "atom", "counts")


@dataclass(frozen=True)
class Options:
    """See :class:`~torchcpm.sklearn.DeepCPMRegressor`."""

    link: str | Link = "logit"
    bounds: Any = None
    knots: int = 20
    n_members: int = 5
    hidden: Sequence[int] = (128, 128, 128)
    max_steps: int | None = None
    batch_size: int | None = None
    learning_rate: float = 4e-3
    dropout: float = 0.05
    validation_fraction: float = 0.1
    outcome: str = "auto"
    support: Any = None

    def __post_init__(self) -> None:
        if np.ndim(self.hidden) != 1:
            raise ValueError(f"hidden is {self.hidden!r}. List the widths, such as (128, 128).")
        for name in ("n_members", "max_steps", "batch_size"):
            count = getattr(self, name)
            if count is not None and not (isinstance(count, numbers.Integral) and int(count) > 0):
                raise ValueError(f"{name} is {count!r}. Use a whole number, at least 1.")
        if not (
            0 <= self.dropout < 1 and 0 < self.validation_fraction < 1 and self.learning_rate > 0
        ):
            raise ValueError(
                "dropout must lie in [0, 1), validation_fraction in (0, 1), and learning_rate "
                "above 0. Correct the one that does not."
            )
        if self.outcome not in OUTCOMES:
            raise ValueError(f"outcome is {self.outcome!r}. Use one of {', '.join(OUTCOMES)}.")
