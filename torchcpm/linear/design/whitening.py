"""Centre and whiten the predictors, and refuse those that no fit could tell apart."""

import math
import os
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.backend import inner_products, row_blocks
from torchcpm.inputs.messages import counted, listed

MAX_COLUMNS = 5_000
_WORKING_COPIES = 4
_COLLINEAR = 1e-12
_INTERCEPT = "The transformation A is the model's intercept"


class DependentColumnsError(ValueError):
    """Some ``columns`` are constant, or a combination of them is."""

    def __init__(self, message: str, columns: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.columns = columns


class Scaling(NamedTuple):
    """z = whiten (x - centre) has mean 0 and identity covariance; beta = whiten' gamma."""

    centre: Tensor
    spread: Tensor
    whiten: Tensor
    offset_centre: Tensor

    def apply(self, X: Tensor) -> Tensor:
        return (X - self.centre) @ self.whiten.T

    def column_directions(self) -> Tensor:
        """Row j is the gamma for which eta is column j of X, centred."""
        eye = torch.eye(len(self.centre), dtype=torch.float64, device=self.centre.device)
        return torch.linalg.solve_triangular(self.whiten, eye, upper=False)


class Moments(NamedTuple):
    """Weighted sums of 1, of X less a rough centre, of its products, and of the offset."""

    weight: Tensor
    sums: Tensor
    gram: Tensor
    offset: Tensor

    @classmethod
    def of(
        cls, X: Tensor, weights: Tensor | None, offset: Tensor | None, rough: Tensor
    ) -> "Moments":
        rows, columns = X.shape
        weight = rough.new_ones(rows) if weights is None else weights.contiguous()
        gram, sums = rough.new_zeros(columns, columns), rough.new_zeros(columns)
        for block in row_blocks(rows, columns, X.device):
            part, own = (X[block] - rough).T, weight[block]
            gram += inner_products(part, part if weights is None else part * own)
            sums.addmv_(part, own)
        total_offset = rough.new_zeros(()) if offset is None else offset @ weight
        return cls(weight.sum(), sums, gram, total_offset)


def require_room(rows: int, columns: int, device: torch.device, name: str, remedy: str) -> None:
    """Refuse a design before building it, if fitting it would exhaust memory."""
    if columns > MAX_COLUMNS:
        raise ValueError(f"{name} has {columns:,} columns; the limit is {MAX_COLUMNS:,}. {remedy}")
    needed, memory = _WORKING_COPIES * 8 * rows * columns, _total_memory(device)
    if memory and needed > memory:
        raise ValueError(
            f"{name} has {rows:,} rows and {columns:,} columns, which need about "
            f"{needed / 1e9:,.0f} GB; the device has {memory / 1e9:,.0f} GB. {remedy}"
        )


def find_scaling(
    X: Tensor,
    weights: Tensor | None,
    offset: Tensor | None,
    names: list[str],
    penalised: bool,
    name: str = "X",
) -> Scaling:
    rough = rough_centre(X)
    moments = Moments.of(X, weights, offset, rough)
    if not math.isfinite(moments.gram.sum()):
        require_finite_columns(X, names, name)
    return scaling_from(moments, rough, names, len(X), penalised, name)


def rough_centre(X: Tensor) -> Tensor:
    """A median is one of the column's values, so a constant column becomes exactly zero."""
    some = X[:: max(1, len(X) // 8)].sort(0).values
    return some[len(some) // 2].double()


def scaling_from(
    moments: Moments, rough: Tensor, names: list[str], rows: int, penalised: bool, name: str
) -> Scaling:
    mean = moments.sums / moments.weight
    covariance = moments.gram / moments.weight - mean[:, None] * mean
    spread = covariance.diagonal().sqrt()
    sizes = zip(spread.tolist(), rough.tolist(), strict=True)
    if not all(1e-15 * abs(size) < own < math.inf for own, size in sizes):
        _refuse_columns(spread, rough, names, name)
    correlation = covariance / spread / spread[:, None]
    eye = torch.eye(rough.shape[0], dtype=torch.float64, device=rough.device)
    if penalised:
        correlation = correlation + 1e-6 * eye
    elif torch.linalg.cholesky_ex(correlation.sub(eye, alpha=_COLLINEAR)).info:
        _refuse_collinear(correlation, names, rows, name)
    root = torch.linalg.cholesky_ex(correlation).L
    whiten = torch.linalg.solve_triangular(root, eye / spread, upper=False)
    return Scaling(rough + mean, spread, whiten, moments.offset / moments.weight)


def sorted_predictors(X: Tensor, order: Tensor, scaling: Scaling) -> Tensor:
    """The whitened rows in outcome order, laid out (p, n)."""
    Z = scaling.centre.new_empty(X.shape[1], len(order))
    for block in row_blocks(len(order), X.shape[1], X.device):
        part = X.index_select(0, order[block]).double().sub_(scaling.centre)
        torch.mm(scaling.whiten, part.T, out=Z[:, block])
    return Z


def require_finite_columns(X: Tensor, names: list[str], name: str) -> None:
    if X.sum().isfinite():
        return
    bad = ~X.isfinite()
    if bad.any():
        where = [names[column] for column in bad.any(0).nonzero()[:, 0].tolist()]
        raise ValueError(
            f"{name} has {counted(int(bad.sum()), 'missing (NaN) or infinite value')}, in "
            f"{listed(where)}. Correct, impute or drop those rows."
        )


def _refuse_columns(spread: Tensor, size: Tensor, names: list[str], name: str) -> None:
    flat = (spread <= 1e-15 * size.abs()).nonzero()[:, 0].tolist()
    if flat:
        raise DependentColumnsError(
            f"{name}: column {listed(names[i] for i in flat)} is constant. "
            f"{_INTERCEPT}, so drop it."
        )
    huge = (~spread.isfinite()).nonzero()[:, 0].tolist()
    raise ValueError(f"{name}: column {listed(names[i] for i in huge)} overflows. Rescale it.")


def _refuse_collinear(correlation: Tensor, names: list[str], rows: int, name: str) -> None:
    values, vectors = torch.linalg.eigh(correlation)
    null = vectors[:, : max(1, int((values < _COLLINEAR).sum()))]
    involved = (null.norm(dim=1) > 1e-5).nonzero()[:, 0].tolist()
    few = f" (there are only {counted(rows, 'row')})" if rows <= len(names) else ""
    raise DependentColumnsError(
        f"{name}: columns {listed((names[i] for i in involved), 20)} are collinear{few}: "
        "a combination "
        f"of them is constant. {_INTERCEPT}, so a full one-hot block has one column too many. "
        f"Drop {null.shape[1]} of them, or pass ridge=.",
        involved,
    )


@cache
def _total_memory(device: torch.device) -> int | None:
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return None


def is_indicator(values: Tensor) -> bool:
    """Whether a column has two values, up to the rounding of its whitening."""
    low, high = values.aminmax()
    return bool(((values - low).minimum(high - values) < 1e-8 * (high - low)).all())
