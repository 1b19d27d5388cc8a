"""Outcomes known only to lie in an interval."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchcpm.backend import is_traced
from torchcpm.inputs.arrays import as_each, as_mask, as_tensor, as_vector, unmasked
from torchcpm.inputs.foreign import is_pandas
from torchcpm.inputs.messages import counted, listed
from torchcpm.inputs.precision import aligned, widened
from torchcpm.legacy import OLD_CENSORED
from torchcpm.outcomes.results import is_non_detect, read_result


class Censored:
    """Outcomes with ``low < Y <= high``. Equal ends are an exact value; an infinite end is open.

    It goes wherever ``y`` goes, and indexes, moves and collates like a tensor.

    Args:
        low, high: Ends of the same shape, usually (n,). Either may be a single number.
        mask: False marks padding, which may hold anything and becomes open on both sides.

    Example:
        >>> y = Censored([1.0, 2.0, -math.inf], [1.0, math.inf, 0.5])
        >>> len(y), y[1:].high.tolist()
        (3, [inf, 0.5])
    """

    __slots__ = ("high", "low")
    low: Tensor
    high: Tensor

    def __init__(self, low: Any, high: Any, *, mask: Any = None) -> None:
        low, high = _as_end(low, "low"), _as_end(high, "high")
        if low.ndim and high.ndim and low.shape != high.shape:
            raise ValueError(
                f"Censored: low has shape {tuple(low.shape)} and high {tuple(high.shape)}. "
                "Pass one pair of ends for each row."
            )
        device = low.device if low.ndim else high.device
        self.low, self.high = torch.broadcast_tensors(*aligned(low.to(device), high.to(device)))
        if mask is not None:
            padding = ~as_mask(mask, self.shape).to(device)
            self.low = self.low.masked_fill(padding, -math.inf)
            self.high = self.high.masked_fill(padding, math.inf)
        if not is_traced():
            self._check()

    @classmethod
    def from_events(cls, time: Any, event: Any, *, mask: Any = None) -> "Censored":
        """Survival times of any shape, with flags that are true or 1 where the event was seen.

        Example:
            >>> Censored.from_events([3.0, 5.0], [1, 0]).high.tolist()
            [3.0, inf]
        """
        time = _as_values(time, "time")
        seen = _as_flags(event, "event", time, mask)
        return cls(time, time.masked_fill(~seen, math.inf), mask=mask)

    @classmethod
    def from_limits(
        cls, values: Any, below: Any = None, above: Any = None, *, mask: Any = None
    ) -> "Censored":
        """Measurements of any shape, with flags where the truth is strictly below or above them.

        Example:
            >>> y = Censored.from_limits([0.5, 0.5], below=[True, False])
            >>> y.low.tolist(), bool(y.high[0] < y.high[1])
            ([-inf, 0.5], True)
        """
        values = _as_values(values, "values")
        below, above = (
            _as_flags(below, "below", values, mask),
            _as_flags(above, "above", values, mask),
        )
        if (below & above).any():
            count = counted(int((below & above).sum()), "row")
            raise ValueError(f"below and above are both set in {count}. Set one at most.")
        high = torch.where(below, _just_below(values), values).masked_fill(above, math.inf)
        return cls(values.masked_fill(below, -math.inf), high, mask=mask)

    @classmethod
    def from_text(cls, results: Any, limit: Any = None) -> "Censored":
        """Laboratory results (n,) such as ``"1.2"``, ``"<0.5"``, ``">100"`` or ``"0.5 U"``.

        Words such as ``"ND"``, ``"BDL"`` and ``"<LOD"`` lie below ``limit``: one number, or (n,).
        A result that states its own limit, such as ``"<0.5"`` or ``"ND 0.5"``, keeps it.

        Example:
            >>> Censored.from_text(["1.2", "<0.5", ">100", "ND"], limit=0.2).low.tolist()
            [1.2, -inf, 100.0, -inf]
        """
        import pandas as pd

        cells = pd.Series(unmasked(results), dtype=object)
        name = cells.name or "results"
        read = [read_result(cell) for cell in cells]
        limits = as_tensor(math.nan if limit is None else limit, "limit")
        limits = as_vector(
            limits.expand(len(cells)) if not limits.ndim else limits, "limit", len(cells)
        )
        unread = [i for i, each in enumerate(read) if each is None]
        if len(text := cells.iloc[[i for i in unread if not is_non_detect(cells.iloc[i])]]):
            remedy = (
                "Write each with a decimal point. In a file, pass --decimal ,"
                if all(read_result(str(cell).replace(",", ".")) for cell in text)
                else "Write each as a number, <number or >number. In a file, --missing names a "
                "code and --skip-rows drops rows."
            )
            raise ValueError(
                f"{name} has {counted(len(text), 'value')} that cannot be read: "
                f"{listed(text, 3)} in row {listed(text.index, 3)}. {remedy}"
            )
        if len(words := cells.iloc[unread][limits[unread].isnan().cpu().numpy()]):
            raise ValueError(
                f"{name} has {counted(len(words), 'non-detect')} with no limit: "
                f"{listed(words, 3)} in row {listed(words.index, 3)}. Give the detection limit "
                "with --limit, or limit= of read_table or Censored.from_text."
            )
        limit_of = widened(limits.detach().cpu().numpy())
        pairs = [each or ("<", limit_of[i]) for i, each in enumerate(read)]
        signs = np.array([sign for sign, _ in pairs], dtype=str)
        values = as_tensor(widened(np.array([value for _, value in pairs], dtype=float)), "results")

        def marked(*choices: str) -> Tensor:
            return torch.from_numpy(np.isin(signs, choices))

        low = torch.where(marked(">=", "≥"), _just_below(values), values)
        high = torch.where(marked("<"), _just_below(values), values)
        return cls(
            low.masked_fill(marked("<", "<=", "≤"), -math.inf),
            high.masked_fill(marked(">", ">=", "≥"), math.inf),
        )

    @classmethod
    def unchecked(cls, low: Tensor, high: Tensor) -> "Censored":
        """Wrap valid tensors of one shape and dtype, skipping the checks and their device sync.

        Example:
            >>> Censored.unchecked(torch.zeros(2), torch.ones(2)).shape
            torch.Size([2])
        """
        result = object.__new__(cls)
        result.low, result.high = low, high
        return result

    @property
    def shape(self) -> torch.Size:
        return self.low.shape

    @property
    def ndim(self) -> int:
        return self.low.ndim

    @property
    def device(self) -> torch.device:
        return self.low.device

    @property
    def dtype(self) -> torch.dtype:
        return self.low.dtype

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    def to(self, *args: Any, **kwargs: Any) -> "Censored":
        return self.unchecked(self.low.to(*args, **kwargs), self.high.to(*args, **kwargs))

    def reshape(self, *shape: Any) -> "Censored":
        return self.unchecked(self.low.reshape(*shape), self.high.reshape(*shape))

    def cpu(self) -> "Censored":
        return self.to("cpu")

    def cuda(self, device: Any = None) -> "Censored":
        return self.unchecked(self.low.cuda(device), self.high.cuda(device))

    def float(self) -> "Censored":
        return self.to(torch.float32)

    def double(self) -> "Censored":
        return self.to(torch.float64)

    def pin_memory(self) -> "Censored":
        return self.unchecked(self.low.pin_memory(), self.high.pin_memory())

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, index: Any) -> "Censored":
        if is_pandas(index, "Series") or is_pandas(index, "Index"):
            index = index.to_numpy(copy=True)
        return self.unchecked(self.low[index], self.high[index])

    def __iter__(self) -> Iterator["Censored"]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"Censored(low={self.low}, high={self.high})"

    def _check(self) -> None:
        low, high = self.low, self.high
        faults = {
            "a missing (NaN) end. Drop them, or open that side with -inf or inf": (
                low.isnan() | high.isnan()
            ),
            "low > high. Swap or correct their ends": low > high,
            "low = inf or high = -inf. Open the lower side with -inf and the upper with inf": (
                (low == math.inf) | (high == -math.inf)
            ),
        }
        counts = torch.stack([rows.sum() for rows in faults.values()]).tolist()
        for fault, count in zip(faults, counts, strict=True):
            if count:
                raise ValueError(f"Censored: {counted(count, 'row')} with {fault}.")


def require_full_precision(values: Tensor, name: str) -> None:
    if values.dtype in (torch.float16, torch.bfloat16):
        raise ValueError(
            f"{name} is {values.dtype}, which rounds outcomes into other levels. Keep outcomes in "
            "float32 or float64; in Lightning use precision='bf16-mixed', not 'bf16-true', and "
            "under FSDP's mixed precision set cast_root_forward_inputs=False."
        )


def require_exact_as_floats(values: Tensor, name: str) -> None:
    if not values.is_floating_point() and (values.abs() > 2**53).any():
        raise ValueError(f"{name} has integers above 2**53. Subtract a constant from them.")


def _as_end(values: Any, name: str) -> Tensor:
    end = as_tensor(values, name).detach()
    require_full_precision(end, name)
    require_exact_as_floats(end, name)
    return end if end.is_floating_point() else end.double()


def _as_values(values: Any, name: str) -> Tensor:
    end = _as_end(values, name)
    return as_vector(end, name) if end.ndim < 2 or end.shape[1:] == (1,) else end


def _as_flags(flags: Any, name: str, values: Tensor, mask: Any) -> Tensor:
    if flags is None:
        return torch.zeros_like(values, dtype=torch.bool)
    codes = as_each(flags, name, values.shape).to(values.device)
    if mask is not None:
        codes = codes.masked_fill(~as_mask(mask, values.shape).to(values.device), 0)
    others = codes[(codes != 0) & (codes != 1)]
    if len(others):
        raise ValueError(
            f"{name} has {counted(len(others), 'value')} other than 0 and 1, such as "
            f"{others[0].item()}. Pass true/false flags, such as status == 2."
        )
    return codes == 1


def _just_below(values: Tensor) -> Tensor:
    """Far enough below to be another level even in float32, and too near to print differently."""
    return values - (values.abs() * 2**-22).clamp(min=torch.finfo(torch.float32).tiny)


def _collate(batch: Sequence[Censored], **_: Any) -> Censored:
    return Censored.unchecked(
        torch.stack([row.low for row in batch]), torch.stack([row.high for row in batch])
    )


default_collate_fn_map[Censored] = _collate
torch.serialization.add_safe_globals([Censored, (Censored, OLD_CENSORED)])
