"""Read and check outcomes and their bounds."""

import math
import numbers
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchcpm.elementary import exactly
from torchcpm.inputs.arrays import (
    as_cells,
    as_tensor,
    as_vector,
    require_finite,
    require_length,
    unmasked,
)
from torchcpm.inputs.foreign import as_pandas, is_pandas
from torchcpm.inputs.messages import counted, listed
from torchcpm.inputs.precision import FLOAT32_ROUNDING, as_written, positions, was_float32
from torchcpm.outcomes.censored import Censored, require_full_precision

Outcome: TypeAlias = Tensor | Censored
Bounds: TypeAlias = tuple[float | None, float | None]

TIE_TOLERANCE = 1e-12


def outcome_labels(y: Any, name: str = "y") -> list[Any] | None:
    """The categories of an ordered categorical outcome, in order; None for any other outcome."""
    y = as_pandas(y)
    if is_pandas(y, "DataFrame") and y.shape[1] == 1:
        y = y.iloc[:, 0]
    dtype: Any = getattr(y, "dtype", None)
    if not is_pandas(dtype, "CategoricalDtype"):
        return None
    if not dtype.ordered:
        raise ValueError(
            f"{name} has {len(dtype.categories)} unordered categories. State their order with "
            "pd.Categorical(y, categories=[...], ordered=True)."
        )
    return dtype.categories.tolist()


def label_codes(values: Any, labels: list[Any], name: str) -> Tensor:
    """The position of each value among the outcome's categories."""
    wanted = np.atleast_1d(np.asarray(unmasked(values), dtype=object))
    codes = positions(wanted, labels)
    if (codes < 0).any():
        raise ValueError(
            f"{name}: {listed(dict.fromkeys(wanted[codes < 0]))} is not a category of the outcome. "
            f"Use {listed(labels)}."
        )
    return as_tensor(codes, name)


def nearest_labels(codes: np.ndarray, labels: list[Any]) -> np.ndarray:
    """The category at each predicted code; a smooth head's fall between and beyond them."""
    return np.asarray(labels)[codes.round().clip(0, len(labels) - 1).astype(int)]


def as_outcome(
    y: Any, name: str = "y", labels: list[str] | None = None, widest: torch.dtype = torch.float64
) -> Outcome:
    """Numbers of any shape. Never syncs a device.

    Ordered categories become their codes, or their positions among a model's ``labels``.
    """
    if isinstance(y, Censored):
        require_full_precision(y.low, name)
        return y.to(widest) if y.dtype == torch.float64 else y
    if not isinstance(y, Tensor) and not (type(y) is np.ndarray and y.dtype.kind in "fi"):
        y = as_pandas(y)
        if outcome_labels(y, name) is not None:
            import pandas as pd

            categorical = pd.Categorical(y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y)
            if labels is not None:
                categorical = categorical.remove_unused_categories().rename_categories(str)
                label_codes(categorical.categories, labels, name)
                categorical = categorical.set_categories(labels)
            codes = categorical.codes
            y = np.where(codes < 0, np.nan, codes) if (codes < 0).any() else codes
        elif type(y) is not float and (text := _text_in(y)):
            if labels is None:
                _refuse_text(text, name)
            y = label_codes(np.ravel(y), labels or [], name).reshape(np.shape(y))
    values = as_tensor(y, name, widest)
    require_full_precision(values, name)
    return values


def as_outcome_rows(y: Any, name: str = "y") -> Outcome:
    """One outcome a row: shape (n,) or (n, 1) comes back as (n,)."""
    outcome = as_outcome(y, name)
    if isinstance(outcome, Censored):
        return Censored.unchecked(as_vector(outcome.low, name), as_vector(outcome.high, name))
    return as_vector(outcome, name)


def as_outcome_cells(y: Outcome, shape: torch.Size, name: str = "y") -> Outcome:
    """An outcome for each cell of ``shape``, never broadcast. A last dimension of 1 is dropped."""
    y = y[None] if y.ndim == 0 else y
    if len(shape) <= 1:
        y = as_outcome_rows(y, name)
        require_length(y.shape[0], name, shape[0] if shape else 1)
        return y
    y = y[..., 0] if y.ndim == len(shape) + 1 and y.shape[-1] == 1 else y
    if y.shape != shape:
        raise ValueError(
            f"{name} has shape {tuple(y.shape)}, but there are predictions for {tuple(shape)}. "
            "Pass one outcome for each, and put the network's outputs in eta's last dimension."
        )
    return y


def as_training_outcome(y: Any, name: str = "y") -> Outcome:
    outcome = as_outcome_rows(y, name)
    if len(outcome) == 0:
        raise ValueError(f"{name} has 0 rows. Pass rows with at least two distinct outcomes.")
    if isinstance(outcome, Censored):
        return Censored(outcome.low, outcome.high)
    require_finite(outcome, name, "Drop those rows, or express open ends with Censored.")
    return outcome.detach()


def ends(y: Outcome) -> tuple[Tensor, Tensor]:
    return (y.low, y.high) if isinstance(y, Censored) else (y, y)


def as_bounds(bounds: Any, labels: list[Any] | None = None, name: str = "bounds") -> Bounds:
    if bounds is None:
        return None, None
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} is {bounds!r}. Pass a pair (L, U), with None for an open side."
        ) from None
    lower, upper = (
        _as_bound(lower, labels, -math.inf, name),
        _as_bound(upper, labels, math.inf, name),
    )
    if lower is not None and upper is not None and lower >= upper:
        raise ValueError(f"{name}: L = {lower} is not below U = {upper}. Pass (L, U) with L < U.")
    return lower, upper


def as_tolerance(tolerance: float, y: Outcome | None = None) -> float:
    """The tie tolerance, raised to float32's rounding if the training outcomes ``y`` show it."""
    if not (isinstance(tolerance, numbers.Real) and 0 <= tolerance < 1):
        raise ValueError(f"tie_tolerance is {tolerance!r}. It is relative: use 0 <= value < 1.")
    if tolerance and y is not None and was_float32(_recorded_values(y)):
        return max(float(tolerance), FLOAT32_ROUNDING)
    return float(tolerance)


def _recorded_values(y: Outcome) -> Tensor:
    """The end of a result such as "<0.5" is computed, so only lower ends show the storage."""
    return y.low if isinstance(y, Censored) else y


def nudged(values: Tensor, tolerance: float) -> Tensor:
    """Move floats up by a relative tolerance, or down by a negative one. Integers stay put."""
    if not values.is_floating_point() or abs(tolerance) < torch.finfo(values.dtype).eps / 2:
        return values
    return values.sign().mul_(tolerance).add_(1).mul_(values)


def beyond_bounds(y: Tensor, bounds: Bounds, tolerance: float) -> tuple[Tensor, Tensor]:
    """Where y <= L, and where y >= U, in y's own precision."""
    lower, upper = bounds
    if not y.is_floating_point():
        lower = None if lower is None else math.floor(lower)
        upper = None if upper is None else math.ceil(upper)
    nowhere = torch.zeros_like(y, dtype=torch.bool)
    return (
        nowhere if lower is None else nudged(y, -tolerance) <= exactly(lower, y),
        nowhere if upper is None else nudged(y, tolerance) >= exactly(upper, y),
    )


def censor_at(y: Censored, bounds: Bounds, tolerance: float) -> Censored:
    """Forget what the rows say beyond the bounds."""
    lower, upper = bounds
    low, high = y.low, y.high
    low_under, low_over = beyond_bounds(low, bounds, tolerance)
    high_under, high_over = beyond_bounds(high, bounds, tolerance)
    if lower is not None:
        # (L, high] excludes L, so it says nothing beyond the bound.
        crosses = low_under & (nudged(low, tolerance) < lower)
        low = low.masked_fill(high_under | crosses, -math.inf)
        high = high.masked_fill(high_under, lower)
    if upper is not None:
        low = low.masked_fill(low_over, upper)
        high = high.masked_fill(high_over, math.inf)
    return Censored.unchecked(low, high)


def _as_bound(bound: Any, labels: list[Any] | None, open_value: float, name: str) -> float | None:
    if bound is None:
        return None
    value = label_codes(bound, labels, name) if labels else as_tensor(bound, name)
    if value.numel() != 1 or not (value.isfinite() or value == open_value):
        raise ValueError(f"{name} holds {bound!r}. Use a finite number, or None for an open side.")
    if value == open_value:
        return None
    # A float32 bound, such as y.min(), means the decimal that it prints as.
    return (
        as_written(np.array([value.item()])).item() if value.is_floating_point() else value.item()
    )


def names_categories(y: Any) -> bool:
    """Whether outcomes are given as labels, not as bare numbers."""
    if isinstance(y, Tensor | Censored):
        return False
    return outcome_labels(y) is not None or bool(_text_in(y))


def _text_in(y: Any) -> list[str]:
    cells = as_cells(y)
    return (
        [cell for cell in cells.ravel() if isinstance(cell, str)]
        if cells.dtype.kind in "OUT"
        else []
    )


def _refuse_text(text: list[str], name: str) -> None:
    raise ValueError(
        f"{name} has {counted(len(text), 'text value')}, such as {str(text[0])!r}, with no "
        "order. Use pd.Categorical(y, categories=[...], ordered=True) for categories, or "
        "Censored.from_text(y) for results such as '<0.5'."
    )
