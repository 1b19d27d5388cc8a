"""Turn whatever holds numbers (lists, NumPy, pandas, Arrow, tensors) into checked tensors."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torchcpm.inputs.foreign import as_pandas, is_pandas
from torchcpm.inputs.messages import counted


def as_tensor(values: Any, name: str, widest: torch.dtype = torch.float64) -> Tensor:
    """Floats no wider than ``widest``, or int64, with NaN for missing. May share memory."""
    if type(values) is float:
        return torch.tensor(values, dtype=widest, device="cpu")
    if not isinstance(values, Tensor):
        array = _as_numbers(values, name)
        narrow = widest == torch.float32 and array.dtype == np.float64
        values = _from_numpy(array.astype(np.float32) if narrow else array)
    elif isinstance(values, MaskedTensor):
        values = unmasked(values)
    if values.is_complex():
        raise ValueError(f"{name} holds complex numbers. Pass real ones.")
    if values.layout != torch.strided:
        raise ValueError(f"{name} is sparse. Convert it with .to_dense().")
    if values.dtype == torch.float64 != widest:
        return values.to(widest)
    return values if values.is_floating_point() else values.long()


def as_vector(values: Any, name: str, rows: int | None = None) -> Tensor:
    """One value a row: shape (n,) or (n, 1) comes back as (n,)."""
    vector = as_tensor(values, name)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(
            f"{name} has shape {tuple(vector.shape)}. Pass one value a row: (n,) or (n, 1)."
        )
    if rows is not None:
        require_length(vector.shape[0], name, rows)
    return vector


def unmasked(values: Any) -> Any:
    """The values with NaN wherever a mask hides one. A plain conversion would drop the mask."""
    values = as_pandas(values)
    if isinstance(values, MaskedTensor):
        data = values.get_data()
        data = data if data.is_floating_point() else data.double()
        return data.masked_fill(~values.get_mask(), torch.nan)
    if isinstance(values, list | tuple):
        nested = any(
            issubclass(kind, np.ma.MaskedArray | list | tuple) for kind in set(map(type, values))
        )
        return [unmasked(each) for each in values] if nested else values
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if not np.ma.is_masked(values):
        return values.data
    wide = values if values.dtype.kind == "f" else values.astype(object)
    return np.nan if values.ndim == 0 else np.ma.filled(wide, np.nan)


def as_each(
    values: Any, name: str, shape: torch.Size, widest: torch.dtype = torch.float64
) -> Tensor:
    """A value for each cell of ``shape``. With two or more dimensions, any may be shared as 1."""
    each = as_tensor(values, name, widest)
    if len(shape) == 1:
        return as_vector(each[None] if each.ndim == 0 else each, name, shape[0])
    each = each[..., 0] if each.ndim == len(shape) + 1 and each.shape[-1] == 1 else each
    if each.ndim != len(shape) or any(
        a != 1 and a != b for a, b in zip(each.shape, shape, strict=True)
    ):
        raise ValueError(
            f"{name} has shape {tuple(each.shape)}, but the outcomes have {tuple(shape)}. Pass "
            "that shape, with 1 for a dimension along which the value is shared."
        )
    return each.expand(shape)


def as_mask(mask: Any, shape: torch.Size) -> Tensor:
    """True where a cell counts: flags, or the ones among zeros of an attention mask."""
    return as_each(mask, "mask", shape, torch.float32) > 0


def as_cells(values: Any) -> np.ndarray:
    """Labels or numbers as an array, in which a missing value among text stays missing."""
    values = unmasked(values)
    if isinstance(values, Tensor):
        return values.detach().cpu().numpy()
    if isinstance(values, list | tuple):
        return np.asarray(values, dtype=object)
    cells = np.asarray(values)
    # pandas' integers with a gap come as floats, in which long IDs would merge.
    rounded = (
        cells.dtype.kind == "f" and getattr(getattr(values, "dtype", None), "kind", "f") != "f"
    )
    if rounded and (np.abs(cells) >= 2**53).any():
        return np.asarray(values.astype(object))
    return cells


def require_length(length: int, name: str, rows: int) -> None:
    if length != rows:
        raise ValueError(
            f"{name} has length {length:,}, but there are {counted(rows, 'row')}. "
            "Pass one value for each row."
        )


def require_finite(values: Tensor, name: str, remedy: str = "Drop or correct those rows.") -> None:
    # A finite sum proves it in one cheap pass.
    if values.is_floating_point() and not math.isfinite(values.detach().sum()):
        count = int((~values.isfinite()).sum())
        if count:
            raise ValueError(
                f"{name} has {counted(count, 'missing (NaN) or infinite value')}. {remedy}"
            )


def as_finite_vector(values: Any, name: str, rows: int, device: torch.device) -> Tensor:
    vector = as_vector(values, name, rows).detach().to(device).double()
    require_finite(vector, name)
    return vector


def as_weights(weights: Any, rows: int, device: torch.device) -> Tensor:
    """Frequency weights: finite, not negative and not all zero."""
    vector = as_finite_vector(weights, "weights", rows, device)
    negative = int((vector < 0).sum())
    if negative:
        raise ValueError(
            f"weights has {counted(negative, 'negative value')}. Weights count rows: use 0 or more."
        )
    if rows and not vector.any():
        raise ValueError(f"weights: all {rows:,} are zero, so no rows are left. Give some weight.")
    return vector


def are_whole(weights: Tensor) -> bool:
    return bool(((weights - weights.round()).abs() <= 1e-12 * weights).all())


def _as_numbers(values: Any, name: str) -> np.ndarray:
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    values = as_pandas(values)
    if is_pandas(values, "DataFrame") and values.shape[1] == 1:
        values = values.iloc[:, 0]
    try:
        array = np.asarray(unmasked(values))
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} is not an array of numbers ({error}). Pass one.") from None
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. Convert them to numbers, such as days.")
    if array.dtype.kind in "OUST":
        array = _objects_as_numbers(array.astype(object), name)
    if array.dtype == np.uint64 and array.size and array.max() > np.iinfo(np.int64).max:
        raise ValueError(f"{name} has integers beyond int64. Subtract a constant from them.")
    if array.dtype.kind in "biu":
        return array.astype(np.int64, copy=False)
    if array.dtype.kind != "f":
        raise ValueError(f"{name} has dtype {array.dtype}. Pass real numbers.")
    return array.astype(np.float32 if array.itemsize <= 4 else np.float64, copy=False)


def _objects_as_numbers(array: np.ndarray, name: str) -> np.ndarray:
    import pandas as pd

    flat = array.ravel()
    text = [value for value in flat if isinstance(value, str | bytes)]
    if text:
        raise ValueError(
            f"{name} has {counted(len(text), 'text value')}, such as {str(text[0])!r}. "
            "Pass numbers."
        )
    try:
        if all(isinstance(value, int | np.integer) for value in flat):
            return array.astype(np.int64)
        return np.where(pd.isna(array), np.nan, array).astype(np.float64)
    except OverflowError:
        raise ValueError(
            f"{name} has integers beyond int64. Subtract a constant from them."
        ) from None
    except (TypeError, ValueError):
        kind = type(flat[0]).__name__
        raise ValueError(f"{name} holds {kind} objects. Pass a dense array of numbers.") from None


def _from_numpy(array: np.ndarray) -> Tensor:
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        # Inputs are never written to, so a read-only array needs no copy.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
