"""Read the arguments of a prediction, and lay its results out as a long table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_cells, as_finite_vector, as_tensor
from torchcpm.inputs.messages import counted, listed
from torchcpm.inputs.precision import as_stored
from torchcpm.io import columns as cols
from torchcpm.linear.design import ColumnDesign
from torchcpm.linear.design.rows import known_positions
from torchcpm.linear.design.whitening import require_finite_columns
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference.random_rows import random_columns
from torchcpm.outcomes import label_codes


class Settings(NamedTuple):
    """New rows: each part's whitened predictors (n, q), and eta (n,) as the cutpoints see it.

    With random effects, ``columns`` also has those of ``random_columns``.
    """

    columns: dict[str, Tensor]
    eta: Tensor
    labels: pd.Index
    strata: Tensor | None = None

    @property
    def z(self) -> Tensor:
        return self.columns["location"]

    def take(self, rows: Tensor | slice) -> "Settings":
        """The labels are left as they were."""
        columns = {name: each[rows] for name, each in self.columns.items()}
        return Settings(
            columns, self.eta[rows], self.labels, None if self.strata is None else self.strata[rows]
        )


def settings(
    model: Model, new: Any, offset: Any = None, name: str = "new", **arrays: Any
) -> Settings:
    """``arrays`` may give ``scale``, ``nominal`` and ``strata``, which are otherwise in ``new``."""
    takes: list[str] = [part for part in ("scale", "nominal") if part in model.parts]
    takes += [] if model.strata_labels is None else ["strata"]
    takes += ["random", "groups"] if model.groupings else []
    if unknown := [argument for argument in arrays if argument not in takes]:
        raise TypeError(f"This fit's predictions take no argument {listed(unknown)}.")
    raw: dict[str, Tensor] = {}
    for part, (design, *_) in model.parts.items():
        if part in takes and part not in arrays and not _by_name(new):
            raise ValueError(
                f"{name} lacks the {part} predictors. Pass them as {part}=, or in a table."
            )
        given = arrays.get(part, new)
        if part in takes and part not in arrays and isinstance(design, ColumnDesign):
            cols.require_columns(cols.as_frame(new, name), design.names, name)
        own = (
            raw["location"]
            if part == "varying"
            else design.matrix(given, part if part in arrays else name)
        )
        raw[part] = own.to(model.device).double()
        require_finite_columns(raw[part], design.names, name)
    strata = (
        None if model.strata_labels is None else _strata(model, new, arrays.get("strata"), name)
    )
    lengths = {len(each) for each in (*raw.values(), strata) if each is not None}
    if "groups" in arrays:
        lengths.add(as_cells(arrays["groups"]).size)
    rows = max(lengths) if 0 not in lengths else 0
    if lengths - {1, rows}:
        raise ValueError(f"{name} and {listed(arrays)} differ in their rows. Pass as many, or one.")
    columns = {k: part.whitened(raw[k]).expand(rows, -1) for k, part in model.parts.items()}
    labelled = isinstance(new, pd.DataFrame) and len(new) == rows
    eta = columns["location"] @ model.gamma[model.spans["location"]] + offsets(
        model, new, offset, rows, name
    )
    strata = None if strata is None else strata.expand(rows)
    if model.groupings:
        columns |= random_columns(model, new, arrays, rows, name)
        eta = eta + columns["shift"][:, 0] if "shift" in columns else eta
    return Settings(
        columns,
        eta - model.scaling.offset_centre,
        new.index if labelled else pd.RangeIndex(rows),
        strata,
    )


def origin(model: Model, centred: bool = False) -> Settings:
    """The row with no offset and all predictors zero, whose index is A; or the average row."""
    if centred:
        zeros = {k: torch.zeros_like(part.scaling.centre)[None] for k, part in model.parts.items()}
        return Settings(zeros, model.gamma.new_zeros(1), pd.RangeIndex(1))
    columns = {
        k: part.whitened(torch.zeros_like(part.scaling.centre)[None])
        for k, part in model.parts.items()
    }
    eta = columns["location"] @ model.gamma[model.spans["location"]] - model.scaling.offset_centre
    return Settings(columns, eta, pd.RangeIndex(1))


def stratum_numbers(model: Model, labels: Any, name: str) -> Tensor:
    column = (
        labels
        if isinstance(labels, pd.Series)
        else pd.Series(as_cells(labels).reshape(-1), name="strata")
    )
    cols.require_complete(column.to_frame(), name)
    found = known_positions(column, model.strata_labels or [], name)
    return torch.from_numpy(found).to(model.device)


def _by_name(new: Any) -> bool:
    rows = isinstance(new, list) and all(isinstance(row, Mapping) for row in new)
    return rows or cols.is_table(new) or isinstance(new, pd.Series)


def _strata(model: Model, new: Any, given: Any, name: str) -> Tensor:
    assert model.strata is not None
    if given is None:
        if not _by_name(new):
            raise ValueError(f"{name} lacks the rows' strata. Pass them as strata=, or in a table.")
        frame = cols.as_frame(new, name)
        cols.require_columns(frame, [model.strata.column], name)
        given = frame[model.strata.column]
    return stratum_numbers(model, given, name)


def outcome_values(model: Model, y: Any) -> tuple[Tensor, np.ndarray]:
    """Outcome values as the levels hold them, and as the user wrote them."""
    labels = model.sample.labels
    values = (as_tensor(y, "y") if labels is None else label_codes(y, labels, "y")).detach()
    values = values.to(model.device).reshape(-1)
    if values.isnan().any():
        raise ValueError(f"y has {counted(int(values.isnan().sum()), 'NaN')}. Pass outcome values.")
    return as_stored(values), shown(model, values)


def shown(model: Model, values: Tensor) -> np.ndarray:
    """Values on the outcome's scale, with categories as their labels."""
    array, labels = values.cpu().numpy(), model.sample.labels
    if labels is None:
        return array
    choices = pd.Series([*labels, None], dtype=object).to_numpy()
    return np.asarray(choices[np.nan_to_num(array, nan=-1).astype(np.int64)])


def probabilities(model: Model, q: Any) -> Tensor:
    values = as_tensor(q, "q").detach().to(model.device).double().reshape(-1)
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


def offsets(model: Model, new: Any, offset: Any, rows: int, name: str) -> Tensor | float:
    column = offset if isinstance(offset, str) else model.sample.offset_column
    if column is not None and (offset is None or isinstance(offset, str)):
        frame = cols.as_frame(new, name)
        cols.require_columns(frame, [column], name)
        offset = cols.as_numbers(frame[column])
    if offset is None:
        if model.problem.offset is not None:
            raise ValueError(
                "offset: the fit has an offset, so a prediction needs one. Pass offset=, with "
                "one value or one for each row; offset=0 means none."
            )
        return 0.0
    cols.shared_index(**{name: new, "offset": offset})
    values = as_tensor(offset, "offset")
    values = values.reshape(1).expand(rows) if values.numel() == 1 else values
    return as_finite_vector(values, "offset", rows, model.device)
