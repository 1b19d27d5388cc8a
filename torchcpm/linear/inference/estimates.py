"""Estimates with their gradients, and the long tables in which they are shown."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_tensor
from torchcpm.linear import intervals
from torchcpm.linear.gradient import Gradient

Columns = dict[str, Tensor]


class Estimate(NamedTuple):
    """``least`` and ``greatest`` bound ``value``, wherever in their bins the outcomes lie.

    Without bins they are the value itself. ``censored`` is for quantities that the data may not
    tell.
    """

    value: Tensor
    gradient: Gradient
    least: Tensor
    greatest: Tensor
    censored: Tensor | None = None

    @classmethod
    def exact(cls, value: Tensor, gradient: Gradient) -> "Estimate":
        return cls(value, gradient, value, value)

    def log(self) -> "Estimate":
        require_positive(self.value)
        return self._replace(
            value=self.value.log(),
            gradient=self.gradient.scaled(1 / self.value),
            least=self.least.clamp(min=0).log(),
            greatest=self.greatest.log(),
        )

    def minus(self, other: "Estimate") -> "Estimate":
        flagged = self.censored is not None and other.censored is not None
        return Estimate(
            value=self.value - other.value,
            gradient=self.gradient.minus(other.gradient),
            least=self.least - other.greatest,
            greatest=self.greatest - other.least,
            censored=self.censored | other.censored if flagged else None,  # type: ignore[operator]
        )

    def interval(self, variance: Tensor, critical: float) -> Columns:
        return wald_limits(self.value, self.least, self.greatest, variance, critical)

    def p_value(self, variance: Tensor, df: float) -> Tensor:
        """Against zero, for the value nearest to it that the bins allow."""
        nearest = self.least.clamp(min=0) + self.greatest.clamp(max=0)
        return intervals.two_sided_p(nearest / variance.sqrt().clamp(min=1e-300), df)


def wald_limits(
    value: Tensor, least: Tensor, greatest: Tensor, variance: Tensor, critical: float
) -> Columns:
    se = variance.clamp(min=0).sqrt().masked_fill(value.isnan(), torch.nan)
    return {
        "estimate": value,
        "se": se,
        "lower": least - critical * se,
        "upper": greatest + critical * se,
    }


def require_positive(values: Tensor) -> None:
    if (values <= 0).any():
        raise ValueError(
            "ratio=True needs positive quantities, and some here are 0 or less. Take their "
            "difference instead."
        )


def read_probabilities(q: Any, device: torch.device) -> Tensor:
    values = as_tensor(q, "q").detach().to(device).double().reshape(-1)
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError("q must hold probabilities from 0 to 1. For the median, pass 0.5.")
    return values


def long_table(
    rows: pd.Index | None, at: Mapping[str, np.ndarray], columns: Mapping[str, Tensor | np.ndarray]
) -> pd.DataFrame:
    """One line for each row (outermost) and each value of ``at``; columns are (rows, values)."""
    width = len(next(iter(at.values()))) if at else 1
    table: dict[str, Any] = {} if rows is None else {"row": rows.to_flat_index().repeat(width)}
    table.update({k: np.tile(v, 1 if rows is None else len(rows)) for k, v in at.items()})
    for name, values in columns.items():
        table[name] = (values.cpu().numpy() if isinstance(values, Tensor) else values).reshape(-1)
    return pd.DataFrame(table)
