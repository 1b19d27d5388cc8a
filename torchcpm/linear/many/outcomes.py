"""Read a matrix of outcomes, and each one's bounds."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_cells, as_tensor
from torchcpm.inputs.messages import listed
from torchcpm.inputs.precision import as_written, was_float32
from torchcpm.io import columns as cols
from torchcpm.outcomes import Censored, as_outcome, ends
from torchcpm.outcomes.censored import require_exact_as_floats, require_full_precision


class Outcomes(NamedTuple):
    """The two ends (n, m) of each value, NaN where missing; one tensor if none is censored.

    ``dtypes`` are those of a table's columns. ``only_name`` is that of an outcome that all share.
    """

    names: list[Any]
    low: Tensor
    high: Tensor
    dtypes: list[Any] | None = None
    only_name: Any = None

    @classmethod
    def read(cls, Y: Any, allow_vector: bool = False) -> "Outcomes":
        names = dtypes = None
        if allow_vector and isinstance(Y, pd.Series | pd.Categorical):
            Y = pd.Series(Y).to_frame(getattr(Y, "name", None) or "y")
        if cols.is_table(Y):
            table = cols.as_frame(Y, "Y")
            cols.require_columns(table, table.columns, "Y")
            names, (low, high) = list(table.columns), _ends_of_table(table)
            dtypes = list(table.dtypes)
        else:
            low, high = ends(Y if isinstance(Y, Censored) else as_tensor(Y, "Y").detach())
            if allow_vector and low.ndim == 1:
                low, high = low[:, None], high[:, None]
        if low.ndim != 2 or not low.shape[1]:
            raise ValueError(
                f"Y has shape {tuple(low.shape)}. Pass (n, m), a column for each outcome."
            )
        require_full_precision(low, "Y")
        require_exact_as_floats(low, "Y")
        return cls(names or [f"y{i + 1}" for i in range(low.shape[1])], low, high, dtypes)

    def repeated(self, count: int) -> "Outcomes":
        """One outcome as that of so many fits, without a copy. Each gets a name of its own."""
        return Outcomes(
            names=[f"y{i + 1}" for i in range(count)],
            low=self.low.expand(-1, count),
            high=self.high.expand(-1, count),
            dtypes=self.dtypes and self.dtypes * count,
            only_name=self.names[0],
        )

    def bounds(self, bounds: Any) -> Tensor:
        """(2, m), infinite for an open side, and as precise as the outcomes are."""
        if bounds is not None and not (isinstance(bounds, list | tuple) and len(bounds) == 2):
            raise ValueError(
                "bounds must be a pair (L, U). Each is None, a number, or a limit for each outcome."
            )
        sides = zip(bounds or (None, None), (-math.inf, math.inf), strict=True)
        both = torch.stack([self._limits(*side) for side in sides])
        if crossed := (both[0] >= both[1]).nonzero()[:, 0].tolist():
            raise ValueError(
                f"bounds: L is not below U for {listed(self.names[i] for i in crossed)}."
            )
        dtypes = self.dtypes or [self.low.dtype] * len(self.names)
        graded = [i for i, dtype in enumerate(dtypes) if isinstance(dtype, pd.CategoricalDtype)]
        if both[:, graded].isfinite().any():
            raise ValueError("bounds does not work with ordered categories here. Merge them in Y.")
        return self._as_stored(both, [str(each).lower().endswith("float32") for each in dtypes])

    def _as_stored(self, bounds: Tensor, float32: list[bool]) -> Tensor:
        """Each bound in float32, if its outcome is stored so or was widened from it."""
        bounds = torch.from_numpy(as_written(bounds.flatten().numpy())).view_as(bounds)
        probe = self.low[:16].double().nan_to_num(0)
        suspects = (probe.float() == probe).all(0).cpu() & bounds.isfinite().any(0)
        if self.only_name is not None:
            float32 = [float32[0] or was_float32(self.low[:, 0])] * len(float32)
        else:
            for i in suspects.nonzero()[:, 0].tolist():
                float32[i] = float32[i] or was_float32(self.low[:, i])
        return bounds.float().double().where(torch.tensor(float32, device="cpu"), bounds)

    def _limits(self, limits: Any, open_value: float) -> Tensor:
        named = isinstance(limits, pd.Series) and not isinstance(limits.index, pd.RangeIndex)
        if named or isinstance(limits, Mapping):
            names = self.names if self.only_name is None else [self.only_name] * len(self.names)
            given, columns = dict(limits), set(names)
            if unknown := [name for name in given if name not in columns]:
                raise ValueError(f"bounds: {listed(unknown)} is not a column of Y. Correct it.")
            limits = [given.get(name) for name in names]
        values = as_tensor(as_cells(np.nan if limits is None else limits), "bounds").double()
        if values.ndim and values.shape != (len(self.names),):
            raise ValueError(
                f"bounds has shape {tuple(values.shape)} for {len(self.names):,} outcomes. Pass "
                "one limit for each, or Y as Censored for limits that differ by row."
            )
        return values.masked_fill(values.isnan(), open_value).expand(len(self.names))


def _ends_of_table(table: pd.DataFrame) -> tuple[Tensor, Tensor]:
    """Ordered categories become their codes, and results such as "<0.5" their two ends."""
    plain = np.array([dtype.kind in "biuf" for dtype in table.dtypes], dtype=bool)
    for name, column in table.select_dtypes("integer").items():
        require_exact_as_floats(as_tensor(column.dropna(), "Y"), f"Y: column {name!r}")
    if plain.all():
        coarse = all(dtype == np.float32 for dtype in table.dtypes)
        values = as_tensor(table.to_numpy(np.float32 if coarse else float, na_value=np.nan), "Y")
        return values, values
    both = torch.full((2, *table.shape), torch.nan, dtype=torch.float64, device="cpu")
    for i, (name, column) in enumerate(table.items()):
        outcome = as_outcome(cols.outcome_column(column.dropna()), f"Y: column {name!r}")
        both[:, torch.tensor(column.notna().to_numpy(), device="cpu"), i] = torch.stack(
            ends(outcome)
        ).double()
    return both[0], both[1]
