"""The predictors of many fits: some that they share, and some that each has to itself."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import listed
from torchcpm.io import columns as cols

# A design this near to constant or collinear is left to the single fit's verdict.
_DOUBTFUL = 1e-9


class OwnColumns(NamedTuple):
    """Each fit's own predictors (m, n, q), as they were given: a batch converts only its part.

    ``labels`` names the m candidates of a scan; it is None for whole designs.
    """

    values: Tensor | np.ndarray
    names: list[str]
    labels: list[Any] | None = None

    @classmethod
    def of_designs(cls, X: Any) -> "OwnColumns":
        values = _as_array(X, "X")
        if values.ndim != 3 or not len(values):
            raise ValueError(
                f"X has shape {tuple(values.shape)}. Pass (n, p); or (m, n, p), a design for each "
                "of m fits."
            )
        return cls(values, [f"x{i + 1}" for i in range(values.shape[2])])

    @classmethod
    def of_candidates(cls, candidates: Any) -> "OwnColumns":
        candidates, labels = as_pandas(candidates), None
        if isinstance(candidates, pd.Series):
            candidates = candidates.to_frame()
        if cols.is_table(candidates):
            table = cols.as_frame(candidates, "candidates")
            labels, candidates = list(table.columns), _numbers_of(table)
        values = _as_array(candidates, "candidates")
        if values.ndim == 2:
            values = values.T[..., None]
        if values.ndim != 3 or not all(values.shape):
            raise ValueError(
                f"candidates has shape {tuple(np.shape(candidates))}. Pass (n, m), a column for "
                "each; or (m, n, q), if each has several."
            )
        m, _, q = values.shape
        names = ["candidate"] if q == 1 else [f"candidate[{i + 1}]" for i in range(q)]
        return cls(values, names, labels or [f"candidate{i + 1}" for i in range(m)])

    @property
    def argument(self) -> str:
        return "X" if self.labels is None else "candidates"

    @property
    def terms(self) -> dict[str, list[int]]:
        if self.labels is None:
            return {name: [i] for i, name in enumerate(self.names)}
        return {"candidate": list(range(len(self.names)))}

    def read(self, fits: slice, rows: Tensor, device: torch.device) -> Tensor:
        """(fits, rows, q), in float64."""
        values = as_tensor(self.values[fits], self.argument).detach()
        if len(rows) < values.shape[1]:
            values = values[:, rows.to(values.device)]
        return values.to(device, torch.float64).contiguous()


class Whitened(NamedTuple):
    """Each fit's Z (m, p, n) = whiten (x - centre), with zeros for the rows that it lacks.

    A fit whose columns are not plainly independent has Z = 0, which no batch settles.
    """

    Z: Tensor
    whiten: Tensor


def sorted_designs(own: Tensor | None, shared: Tensor, order: Tensor) -> Tensor:
    """(m, n, p): each fit's ``own`` columns and then the shared ones, in its ``order`` (m, n)."""
    (m, n), parts = order.shape, []
    if own is not None:
        starts = torch.arange(0, m * n, n, device=order.device)[:, None]
        parts.append(own.flatten(0, 1).index_select(0, (order + starts).view(-1)))
    if shared.shape[1]:
        parts.append(shared.index_select(0, order.view(-1)).double())
    return (parts[0] if len(parts) == 1 else torch.cat(parts, 1)).view(m, n, -1)


def whitened(X: Tensor, present: Tensor, weights: Tensor | None) -> Whitened:
    """On the rows that each fit has, as a single fit would. X (m, n, p) is overwritten."""
    counts = present.double() if weights is None else present * weights
    shares = (counts / counts.sum(1, True))[:, None]
    absent = (~present).flatten().nonzero()[:, 0]
    rows = X.view(-1, X.shape[2])
    rows.index_fill_(0, absent, 0)
    X -= (centre := shares @ X)
    rows.index_fill_(0, absent, 0)
    weighted = X.mT if weights is None else X.mT * counts[:, None]
    covariance = weighted @ X / counts.sum(1)[:, None, None]
    spread = covariance.diagonal(0, 1, 2).sqrt()[:, None]
    correlation = covariance / spread / spread.mT
    eye = torch.eye(X.shape[2], dtype=X.dtype, device=X.device)
    clear = (spread.isfinite() & (spread > _DOUBTFUL * centre.abs())).all(2)[:, 0]
    clear &= torch.linalg.cholesky_ex(correlation - _DOUBTFUL * eye).info == 0
    root = torch.linalg.cholesky_ex(correlation).L
    whiten = torch.linalg.solve_triangular(root, eye / spread, upper=False)
    if not clear.all():
        whiten[~clear], X[~clear] = 0, 0
    return Whitened(whiten @ X.mT, whiten)


def _as_array(values: Any, name: str) -> Tensor | np.ndarray:
    is_numbers = isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
    return values if is_numbers or type(values) is Tensor else as_tensor(values, name)


def _numbers_of(table: pd.DataFrame) -> np.ndarray:
    cols.require_columns(table, table.columns, "candidates")
    dtypes = set(table.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return table.to_numpy(None if len(dtypes) == 1 else float)
    if text := [label for label, column in table.items() if not cols.holds_numbers(column)]:
        raise ValueError(
            f"candidates: column {listed(text)} is not numeric. Convert it to numbers, or pass "
            "each candidate's indicator columns as (m, n, q)."
        )
    return table.apply(cols.as_numbers).to_numpy(float)
