"""The rows of a fit, assembled one way whether they came as arrays or as a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import (
    as_cells,
    as_vector,
    as_weights,
    require_finite,
    require_length,
    unmasked,
)
from torchcpm.inputs.messages import counted
from torchcpm.outcomes import Outcome, as_outcome_rows, as_training_outcome, outcome_labels

# The arguments that hold one value a row, and those among them that must be numbers.
ROW_ARGUMENTS = ("weights", "offset", "cluster")
NUMERIC_ARGUMENTS = ("weights", "offset")


@dataclass(frozen=True)
class Rows:
    """The rows to fit, on one device. ``used`` marks them among those given; None marks all."""

    y: Outcome
    weights: Tensor | None
    offset: Tensor | None
    clusters: Tensor | None
    index: pd.Index
    labels: list[Any] | None
    used: Tensor | None = None
    dropped: int = 0
    offset_column: str | None = None


def assemble(
    y: Any, name: str, given: Mapping[str, Any], index: pd.Index | None, device: torch.device
) -> Rows:
    """A row of weight 0 is left out, so it may hold anything."""
    outcome = as_outcome_rows(y, name).to(device)
    n, weights, used = len(outcome), None, None
    index = pd.RangeIndex(n) if index is None else index
    if "weights" in given:
        weights = as_weights(given["weights"], n, device)
        used = None if weights.all() else weights > 0
    if used is not None and weights is not None:
        outcome, weights, index = outcome[used], weights[used], index[used.cpu().numpy()]

    def numbers(argument: str) -> Tensor | None:
        if argument not in given:
            return None
        values = as_vector(given[argument], argument, n).detach().to(device).double()
        values = values if used is None else values[used]
        require_finite(values, argument)
        return values

    outcome, clusters = as_training_outcome(outcome, name), None
    if "cluster" in given:
        clusters = _numbered(given["cluster"], "cluster", n, used, device)
        if not clusters.any():
            raise ValueError("cluster has only 1 cluster, which gives no variance. Leave it out.")
    return Rows(outcome, weights, numbers("offset"), clusters, index, outcome_labels(y, name), used)


def _numbered(
    labels: Any, name: str, rows: int, used: Tensor | None, device: torch.device
) -> Tensor:
    """Number the labels of the rows used, from zero."""
    if isinstance(labels, Tensor):
        codes = unmasked(labels).detach().to(device).reshape(-1)
        missing = codes.isnan()
    else:
        codes = torch.from_numpy(pd.factorize(as_cells(labels).reshape(-1))[0]).to(device)
        missing = codes < 0
    require_length(len(codes), name, rows)
    if used is not None:
        codes, missing = codes[used], missing[used]
    if count := int(missing.sum()):
        raise ValueError(f"{name} has {counted(count, 'missing value')}. Label or drop them.")
    return codes.unique(return_inverse=True)[1]
