"""The options of the model for tables, which the estimators and Lightning share."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchcpm.links import Link
from torchcpm.networks import require_widths

OUTCOMES = ("auto", "continuous", "atom", "counts")
_LIMITS = {"n_members": 1000, "knots": 1000, "batch_size": 10**6, "max_steps": 10**9}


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
        for name, most in _LIMITS.items():
            count = getattr(self, name)
            if count is None and name != "n_members":
                continue
            if not (isinstance(count, numbers.Integral) and int(count) > 0):
                raise ValueError(f"{name} is {count!r}. Use a whole number, at least 1.")
            if int(count) > most:
                raise ValueError(f"{name} is {count:,}, and the limit is {most:,}. Lower it.")
        require_widths(self.hidden, int(self.n_members))
        if not (
            0 <= self.dropout < 1 and 0 < self.validation_fraction < 1 and self.learning_rate > 0
        ):
            raise ValueError(
                "dropout must lie in [0, 1), validation_fraction in (0, 1), and learning_rate "
                "above 0. Correct the one that does not."
            )
        if self.outcome not in OUTCOMES:
            raise ValueError(f"outcome is {self.outcome!r}. Use one of {', '.join(OUTCOMES)}.")
