"""Times that end in one of several causes, numbered from 1, or in censoring, which is cause 0."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcpm.backend import is_traced
from torchcpm.inputs.arrays import as_each, as_tensor
from torchcpm.inputs.messages import counted, listed
from torchcpm.inputs.precision import common_dtype
from torchcpm.outcomes.censored import Censored
from torchcpm.outcomes.checks import as_outcome, outcome_labels
from torchcpm.outcomes.levels import Levels


def as_times(time: Any, name: str = "time", widest: torch.dtype = torch.float64) -> Tensor:
    """Floats of any shape. Never syncs a device."""
    if isinstance(time, Censored) or (not isinstance(time, Tensor) and outcome_labels(time, name)):
        raise ValueError(f"{name} must be plain numbers. Mark a censored row with cause 0.")
    values = as_tensor(as_outcome(time, name, None, widest), name).detach()
    return values if values.is_floating_point() else values.to(widest)


def as_entries(entry: Any, time: Tensor, widest: torch.dtype = torch.float64) -> Tensor:
    """A time of entry for each of ``time``; one number serves them all."""
    values = as_times(entry, "entry", widest).to(time.device)
    return values.expand(time.shape) if values.ndim == 0 else as_each(values, "entry", time.shape)


def as_causes(cause: Any, widest: torch.dtype = torch.float64) -> Tensor:
    if cause is None:
        raise ValueError("cause is missing. Pass 0 for a censored row, and 1, 2, ... for events.")
    return as_tensor(cause, "cause", widest).detach()


def require_known(cause: Tensor, count: int | None) -> None:
    """Refuse all but whole numbers from 0 to ``count``. It reads the values on the host."""
    codes = cause.cpu().numpy() if cause.dtype != torch.bfloat16 else cause.cpu().float().numpy()
    with np.errstate(invalid="ignore"):
        known = (codes >= 0) & (codes % 1 == 0) & (codes <= (math.inf if count is None else count))
    if not known.all():
        causes = "1, 2, ..." if count is None else f"1 to {count}, the causes of the training rows"
        others = codes[~known]
        raise ValueError(
            f"cause is {listed(np.unique(others))} in {counted(len(others), 'row')}. "
            f"Use 0 for a censored row, and otherwise {causes}."
        )


def unknown_causes(cause: Tensor, count: int) -> Tensor:
    """Marks them. Where that would not wait for a device or stop a compiler, they raise instead."""
    if type(cause) is Tensor and cause.device.type == "cpu" and not is_traced():
        require_known(cause, count)
    return ~((cause >= 0) & (cause <= count) & (cause % 1 == 0))


def censored_for(own: int, time: Tensor, cause: Tensor, levels: Levels | None) -> Censored:
    """One cause's time, which the other causes' events censor.

    At a tie the causes come in order, so an earlier cause's event censors this one just before.
    ``levels`` says how near counts as a tie; it is None for a cause that has a density.
    """
    low = time
    if levels is not None and own > 1:
        time = time.to(common_dtype(time.dtype, levels.values.dtype))
        info = torch.finfo(time.dtype)
        step = (time.abs() * max(2 * levels.tolerance, info.eps)).clamp(min=info.tiny)
        low = torch.where((cause > 0) & (cause < own), levels._nudged(time, -1) - step, time)
    return Censored.unchecked(low, time.masked_fill(cause != own, math.inf))
