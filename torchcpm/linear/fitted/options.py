"""The options that every entry point shares."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from torchcpm.linear.solver.maximise import SOLVERS
from torchcpm.links import Link


@dataclass(frozen=True)
class Options:
    link: str | Link
    bounds: Any
    solver: str
    robust: bool
    ridge: float
    tie_tolerance: float
    progress: bool
    varying: Any
    varying_df: int
    max_levels: int | None
    quadrature: int | None
    jackknife: bool

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        return cls(**{each.name: arguments[each.name] for each in fields(cls)})

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise ValueError(f"solver is {self.solver!r}. Use {' or '.join(map(repr, SOLVERS))}.")
        if not (isinstance(self.ridge, numbers.Real) and 0 <= self.ridge < np.inf):
            raise ValueError(f"ridge is {self.ridge!r}. Use a finite number, 0 or more.")
        if self.varying_df not in range(1, 6):
            raise ValueError(f"varying_df is {self.varying_df!r}. Use a whole number from 1 to 5.")
        if self.quadrature is not None and self.quadrature not in range(1, 152):
            raise ValueError(
                f"quadrature is {self.quadrature!r}. Use a whole number from 1 to 151, or None."
            )
