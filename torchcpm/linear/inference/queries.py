"""Read the arguments of a prediction, and lay its results out as a long table."""

import numbers
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_finite_vector, as_tensor
from torchcpm.inputs.messages import counted
from torchcpm.io import columns as cols
from torchcpm.linear.design.whitening import require_finite_columns
from torchcpm.linear.fitted.model import Model
from torchcpm.outcomes import label_codes


class Settings(NamedTuple):
    """New rows: whitened predictors (n, p), and eta (n,) on the scale of the model's cutpoints."""

    z: Tensor
    eta: Tensor
    labels: pd.Index


def settings(model: Model, new: Any, offset: Any = None, name: str = "new") -> Settings:
    X = model.design.matrix(new, name).to(model.device).double()
    require_finite_columns(X, model.design.names, name)
    z = model.scaling.apply(X)
    labels = new.index if isinstance(new, pd.DataFrame) else pd.RangeIndex(len(z))
    eta = z @ model.gamma + _offsets(model, new, offset, len(z), name)
    return Settings(z, eta - model.scaling.offset_centre, labels)


def origin(model: Model) -> Settings:
    """The row with x = 0 and no offset, at which alpha - eta is A itself."""
    z = model.scaling.apply(torch.zeros_like(model.scaling.centre)[None])
    return Settings(z, z @ model.gamma - model.scaling.offset_centre, pd.RangeIndex(1))


def outcome_values(model: Model, y: Any) -> tuple[Tensor, np.ndarray]:
    """Outcome values as the levels hold them, and as the user wrote them."""
    labels = model.sample.labels
    values = (as_tensor(y, "y") if labels is None else label_codes(y, labels, "y")).detach()
    values = values.to(model.device).reshape(-1)
    if values.isnan().any():
        raise ValueError(f"y has {counted(int(values.isnan().sum()), 'NaN')}. Pass outcome values.")
    return values, shown(model, values)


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


def critical_value(level: float) -> float:
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level is {level!r}. Use a fraction such as 0.95.")
    return NormalDist().inv_cdf((1 + level) / 2)


def symmetric_interval(estimate: Tensor, variance: Tensor, level: float) -> dict[str, Tensor]:
    se = variance.clamp(min=0).sqrt()
    reach = critical_value(level) * se
    return {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}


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


def _offsets(model: Model, new: Any, offset: Any, rows: int, name: str) -> Tensor | float:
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
