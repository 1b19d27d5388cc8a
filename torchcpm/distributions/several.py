"""Several outcomes of the same rows: reading their values, and finding one by its name."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcpm.distributions.base import OutcomeDistribution
from torchcpm.inputs.arrays import as_each, as_tensor
from torchcpm.inputs.foreign import as_pandas, is_pandas
from torchcpm.inputs.messages import counted, listed
from torchcpm.outcomes import Censored, as_outcome


class Margins(Sequence[OutcomeDistribution]):
    """A list of distributions that can also be indexed by name."""

    def __init__(self, each: Sequence[OutcomeDistribution], names: Sequence[str] | None) -> None:
        self._each, self._names = list(each), names

    def __getitem__(self, key: Any) -> Any:
        return self._each[position(key, self._names, len(self)) if isinstance(key, str) else key]

    def __len__(self) -> int:
        return len(self._each)

    def __repr__(self) -> str:
        return repr(self._each)


def position(key: Any, names: Sequence[str] | None, count: int) -> int:
    if names is not None and key in names:
        return names.index(key)
    if not isinstance(key, str) and key in range(count):
        return int(key)
    named = "" if names is None else f", or one of {listed(names)}"
    raise ValueError(f"There is no outcome {key!r}. Use a position from 0 to {count - 1}{named}.")


def as_columns(values: Any, names: Sequence[str] | None, count: int, name: str) -> list[Any]:
    """One item for each outcome: from a list of them, a dict or table, or an array (..., count)."""
    if not isinstance(values, Tensor | Censored | list | tuple | Mapping):
        values = as_pandas(values)
        if is_pandas(values, "DataFrame"):
            columns = [values.iloc[:, column] for column in range(values.shape[1])]
            values = columns if names is None else dict(zip(values.columns, columns, strict=True))
    if isinstance(values, Mapping):
        keys: list[Any] = list(range(count) if names is None else names)
        if missing := [key for key in keys if key not in values]:
            raise ValueError(
                f"{name} has {listed(values)}, and lacks {listed(missing)}. Pass every outcome; "
                "for one that was not seen, pass any values and a mask."
            )
        return [values[key] for key in keys]
    if isinstance(values, list | tuple):
        if len(values) != count:
            raise ValueError(
                f"{name} lists {counted(len(values), 'outcome')}, but there are {count}. Pass one "
                f"item for each, or one tensor (..., {count})."
            )
        return list(values)
    every = as_outcome(values, name)
    if every.ndim == 0 or every.shape[-1] != count:
        raise ValueError(
            f"{name} has shape {tuple(every.shape)}, but there are {count} outcomes. Pass "
            f"(..., {count}), or a list with one item for each."
        )
    return [every[..., column] for column in range(count)]


def as_seen(
    mask: Any, names: Sequence[str] | None, count: int, shape: torch.Size, name: str = "mask"
) -> Tensor:
    """True (..., count) where an outcome counts, from flags for each outcome or for whole rows."""
    if isinstance(mask, Mapping) or is_pandas(mask, "DataFrame") or _lists_arrays(mask):
        columns = as_columns(mask, names, count, name)
        return torch.stack([as_each(c, name, shape, torch.float32) > 0 for c in columns], -1)
    flags = as_tensor(mask, name, torch.float32) > 0
    flags = flags[..., None] if flags.ndim == len(shape) else flags
    full = torch.Size([*shape, count])
    if flags.ndim != len(full) or any(
        have != 1 and have != want for have, want in zip(flags.shape, full, strict=True)
    ):
        raise ValueError(
            f"{name} has shape {tuple(as_tensor(mask, name).shape)}. Pass {tuple(full)}, with a "
            f"flag for each outcome, or {tuple(shape)} for whole rows."
        )
    return flags.expand(full)


def _lists_arrays(values: Any) -> bool:
    return isinstance(values, list | tuple) and any(getattr(v, "ndim", 0) > 0 for v in values)
