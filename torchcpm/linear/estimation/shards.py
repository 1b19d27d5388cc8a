"""Check each process's own rows, and that all were asked for the same model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcpm.inputs.arrays import (
    as_finite_vector,
    as_vector,
    as_weights,
    require_finite,
    require_length,
)
from torchcpm.inputs.messages import listed
from torchcpm.inputs.precision import as_stored, common_dtype
from torchcpm.io import columns as cols
from torchcpm.linear.design import ColumnDesign
from torchcpm.linear.design.whitening import require_finite_columns
from torchcpm.linear.estimation.assembly import Options
from torchcpm.linear.solver.batch import as_points
from torchcpm.linear.solver.distributed.collectives import Collectives
from torchcpm.linear.solver.distributed.sorting import Shard
from torchcpm.links import get_link, link_key
from torchcpm.outcomes import (
    Bounds,
    as_bounds,
    as_outcome_rows,
    as_tolerance,
    as_training_outcome,
    ends,
    outcome_labels,
)
from torchcpm.outcomes.censored import require_exact_as_floats

_DTYPES = {str(each): each for each in (torch.float32, torch.float64, torch.int64)}


class Request(NamedTuple):
    """What every process with rows must agree on. The names are those that an error shows."""

    columns: list[str]
    named: bool
    categories: list[Any] | None
    weights: bool
    offset: bool
    float32: bool
    link: str
    bounds: Bounds
    tie_tolerance: float


def read(
    X: Any, y: Any, given: Mapping[str, Any], options: Options, device: torch.device
) -> tuple[Shard | None, Request | None, torch.dtype]:
    """This process's part, which is None if it has no rows."""
    outcome, labels = as_outcome_rows([] if y is None else y), outcome_labels(y)
    link, tolerance = link_key(get_link(options.link)), as_tolerance(options.tie_tolerance)
    if not len(outcome):
        require_length(0, "y", 0 if X is None else len(X))
        return None, None, torch.int64
    cols.shared_index(X=X, y=y, **given)
    design, matrix = ColumnDesign.learn(X, len(outcome), device)
    require_length(len(outcome), "y", len(matrix))
    outcome, matrix, weights, offset = outcome.to(device), matrix.to(device), None, None
    if "offset" in given:
        offset = as_vector(given["offset"], "offset", len(matrix)).detach().to(device).double()
    if "weights" in given:
        weights = as_finite_vector(given["weights"], "weights", len(matrix), device)
        if not weights.any():
            return None, None, torch.int64
        if not (used := as_weights(weights, len(matrix), device) > 0).all():
            outcome, matrix, weights = outcome[used], matrix[used], weights[used]
            offset = None if offset is None else offset[used]
    require_finite_columns(matrix, design.names, "X")
    if offset is not None:
        require_finite(offset, "offset")
    low, high = ends(as_training_outcome(outcome))
    bounds = as_bounds(options.bounds, labels)
    request = Request(
        design.names,
        design.named,
        labels,
        weights is not None,
        offset is not None,
        low.dtype == torch.float32,
        link,
        bounds,
        tolerance,
    )
    return (
        Shard(matrix, *_points(low, high, bounds, tolerance), weights, offset),
        request,
        low.dtype,
    )


def agreed_request(
    processes: Collectives, own: Request | None, dtype: torch.dtype
) -> tuple[Request, torch.dtype]:
    """The one request, and the dtype of the levels."""
    notes = {
        rank: each
        for rank, each in enumerate(processes.gather_json(own and [own, str(dtype)]))
        if each
    }
    if not notes:
        raise ValueError("No process has any rows with weight. Pass some.")
    (lead, (first, _)), dtypes = next(iter(notes.items())), {each[1] for each in notes.values()}
    for rank, (request, _) in notes.items():
        for name, expected, found in zip(Request._fields, first, request, strict=True):
            if found != expected:
                raise ValueError(
                    f"The processes differ in {name}: {listed([expected])} on process {lead}, but "
                    f"{listed([found])} on process {rank}. Pass the same on each."
                )
    request = Request(*first)
    whole = not any(bound and bound % 1 for bound in request.bounds)
    dtype = _DTYPES[dtypes.pop()] if len(dtypes) == 1 else torch.float64
    return request, dtype if whole or dtype.is_floating_point else torch.float64


def empty(request: Request, device: torch.device) -> Shard:
    none = torch.empty(0, dtype=torch.float64, device=device)
    given = (none if each else None for each in (request.weights, request.offset))
    return Shard(none.view(0, len(request.columns)), none, none.to(torch.int8), *given)


def _points(low: Tensor, high: Tensor, bounds: Bounds, tolerance: float) -> tuple[Tensor, Tensor]:
    require_exact_as_floats(low, "y")
    if ((low < high) & (low.isfinite() == high.isfinite())).any():
        raise ValueError(
            "distributed=True does not work with interval censoring, or rows open on both sides. "
            "Fit on one process."
        )
    precision = common_dtype(as_stored(low).dtype, torch.float64)
    lower, upper = (
        torch.tensor(far if bound is None else bound, dtype=precision, device="cpu").item()
        for bound, far in zip(bounds, (-torch.inf, torch.inf), strict=True)
    )
    if (((high == torch.inf) & (low < lower)) | ((low == -torch.inf) & (high > upper))).any():
        raise ValueError("bounds: some censored rows reach across a bound. Move it outwards.")
    value, kind = as_points(low.double(), high.double(), lower, upper, tolerance)
    return value, kind.to(torch.int8)
