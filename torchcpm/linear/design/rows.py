"""The rows of a fit, assembled one way whether they came as arrays or as a table."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import (
    as_cells,
    as_tensor,
    as_vector,
    as_weights,
    require_finite,
    require_length,
    unmasked,
)
from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import counted
from torchcpm.inputs.precision import as_stored, as_written
from torchcpm.io import columns as cols
from torchcpm.linear.design.survey import SurveyDesign
from torchcpm.outcomes import (
    Outcome,
    as_outcome_rows,
    as_training_outcome,
    label_codes,
    outcome_labels,
)

# The two sides of truncation=, and the other arguments with a number for each row.
LIMITS = ("truncation[0]", "truncation[1]")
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
    strata: Tensor | None = None
    strata_labels: list[Any] | None = None
    strata_column: str = "strata"
    limits: tuple[Tensor | None, Tensor | None] = (None, None)
    groups: pd.Series | None = None
    columns: dict[str, str] = field(default_factory=dict)
    gaps: dict[str, int] = field(default_factory=dict)
    survey: SurveyDesign | None = None


def row_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that were given, with ``truncation`` as its two limits."""
    given = dict(arguments)
    truncation = given.pop("truncation", None)
    if truncation is not None:
        if not isinstance(truncation, list | tuple) or len(truncation) != 2:
            raise ValueError(
                "truncation must be a pair (low, high), with None for an open side. For delayed "
                "entry, pass (entry, None)."
            )
        given.update(zip(LIMITS, truncation, strict=True))
    return {name: as_pandas(value) for name, value in given.items() if value is not None}


def assemble(
    y: Any, name: str, given: Mapping[str, Any], index: pd.Index | None, device: torch.device
) -> Rows:
    """A row of weight 0 is left out, so it may hold anything."""
    outcome = as_outcome_rows(y, name).to(device)
    n, weights, used = len(outcome), None, None
    index = pd.RangeIndex.from_range(range(n)) if index is None else index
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

    def limit(argument: str) -> Tensor | None:
        if argument not in given:
            return None
        values = given[argument]
        values = (
            as_tensor(values, argument) if labels is None else label_codes(values, labels, argument)
        )
        values = as_vector(values.expand(n) if values.numel() == 1 else values, argument, n)
        values = values.detach().to(device)[slice(None) if used is None else used]
        require_finite(
            values.nan_to_num(torch.nan, 0, 0), argument, "Write -inf or inf for no limit."
        )
        return as_stored(values) if values.is_floating_point() else values.double()

    outcome, labels, clusters = as_training_outcome(outcome, name), outcome_labels(y, name), None
    if "cluster" in given:
        clusters = numbered(given["cluster"], "cluster", n, used, device)[0]
        if not clusters.any():
            raise ValueError("cluster has only 1 cluster, which gives no variance. Leave it out.")
    rows = Rows(outcome, weights, numbers("offset"), clusters, index, labels, used)
    if "strata" in given:
        strata, names = numbered(given["strata"], "strata", n, used, device)
        column = getattr(given["strata"], "name", None) or "strata"
        rows = replace(rows, strata=strata, strata_labels=as_list(names), strata_column=str(column))
    if "groups" in given:
        codes, names = numbered(given["groups"], "groups", n, used, device)
        column = str(getattr(given["groups"], "name", None) or "groups")
        groups = pd.Categorical.from_codes(codes.cpu().numpy(), as_list(names))
        rows = replace(rows, groups=pd.Series(groups, name=column))
    if LIMITS[0] in given or LIMITS[1] in given:
        rows = replace(rows, limits=(limit(LIMITS[0]), limit(LIMITS[1])))
    return rows


def as_integers(column: pd.Series) -> np.ndarray:
    """A complete integer column as int64, in which arithmetic does not wrap, if that holds it."""
    values = column.to_numpy(np.uint64 if column.dtype.kind == "u" else np.int64)
    return values if (values >= 2**63).any() else values.astype(np.int64)


def as_list(labels: Any) -> list[Any]:
    """Labels as Python objects, with any float32 as the decimal that it stands for."""
    values: list[Any] = labels.tolist()
    floats = all(isinstance(each, float) for each in values)
    return as_written(np.array(values)).tolist() if floats else values


def texts_of(labels: list[Any]) -> list[str]:
    return list(cols.as_labels(pd.Series(labels, dtype=object)))


def label_positions(column: pd.Series, known: list[Any]) -> np.ndarray:
    """Where each label is among those ``known``, or -1. So 2, 2.0 and "2" are one label."""
    texts = texts_of(known)
    return np.asarray(pd.Index(texts, dtype=object).get_indexer(cols.as_labels(column, texts)))


def known_positions(column: pd.Series, known: list[Any], name: str) -> np.ndarray:
    """:func:`label_positions`, where an unknown label is an error."""
    found = label_positions(column, known)
    if (found < 0).any():
        cols.require_known(cols.as_labels(column[found < 0]), texts_of(known), name)
    return found


def numbered(
    labels: Any, name: str, rows: int, used: Tensor | None, device: torch.device
) -> tuple[Tensor, Any]:
    """Number the labels of the rows used, from zero; and give the label of each number."""
    if isinstance(labels, Tensor):
        codes, names = unmasked(labels).detach().to(device).reshape(-1), None
        missing = codes.isnan()
    else:
        cells = labels if isinstance(labels, pd.Series) else as_cells(labels).reshape(-1)
        try:
            positions, names = pd.factorize(cells, sort=name != "cluster")
        except TypeError:
            positions, names = pd.factorize(cells)
        codes = torch.from_numpy(positions).to(device)
        missing = codes < 0
    require_length(len(codes), name, rows)
    if used is not None:
        codes, missing = codes[used], missing[used]
    if count := int(missing.sum()):
        raise ValueError(f"{name} has {counted(count, 'missing value')}. Label or drop them.")
    if names is not None and used is None:
        return codes, names
    distinct, numbers = codes.unique(return_inverse=True)
    return numbers, distinct if names is None else names[distinct.cpu().numpy()]
