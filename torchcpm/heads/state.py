"""A head's saved state: tensors only."""

import json
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

FORMAT_VERSION = 2
OUTCOME_DTYPES = {"float32": torch.float32, "float64": torch.float64, "int64": torch.int64}
CONSTANTS = ("settings", "level_values", "start")
# For heads that are not a Head: the key that marks their state, and the function to rebuild them.
OTHER_HEADS: dict[str, Callable[..., nn.Module]] = {}
_REQUIRED = {"kind", "link", "conditioning", "dtype", "open", "bounds", "tolerance", "labels"}
# The settings that version 1 lacks.
_VERSION_1 = {
    "compute": "float64",
    "gaps": "exp",
    "binned": False,
    "support": [None, None],
    "counts": False,
}


def as_constant(values: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """A copy in ``dtype``, except of integers that it could not hold."""
    whole_up_to = int(2 / torch.finfo(dtype).eps)
    huge = not values.is_floating_point() and bool(values.abs().max() > whole_up_to)
    return values.detach().to(values.dtype if huge else dtype, copy=True)


def require_uncast(constant: Tensor, dtype: torch.dtype) -> None:
    if constant.dtype not in (dtype, torch.float64, torch.int64):
        raise ValueError(
            f"The head's levels were cast to {constant.dtype}, which merges them. Leave its "
            f"buffers in {dtype}; head.half() and head.to(dtype) do."
        )


def encode_settings(settings: dict[str, Any], device: torch.device) -> Tensor:
    text = json.dumps({"version": FORMAT_VERSION, **settings})
    return torch.tensor(
        list(text.encode()), dtype=OUTCOME_DTYPES[settings["compute"]], device=device
    )


def decode_settings(encoded: Tensor) -> dict[str, Any]:
    try:
        settings = json.loads(bytes(encoded.round().long().tolist()))
        version = int(settings.pop("version"))
    except (ValueError, TypeError, KeyError, AttributeError):
        raise _damaged() from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"state_dict: the head has format {version}, and this torchcpm reads up to "
            f"{FORMAT_VERSION}. Upgrade torchcpm."
        )
    settings = {**_VERSION_1, **settings}
    dtypes = {str(settings.get(name)) for name in ("compute", "dtype")}
    if not (settings.keys() >= _REQUIRED and dtypes <= OUTCOME_DTYPES.keys()):
        raise _damaged()
    return settings


def _damaged() -> ValueError:
    return ValueError(
        "The head's settings are damaged, or were never loaded. Load another copy of its "
        "state_dict, or call head.reset_parameters()."
    )


def default_settings() -> dict[str, Any]:
    return {**_VERSION_1, "gaps": "softplus"}


def in_float32(
    settings: dict[str, Any], levels: Tensor, start: Tensor
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A head's settings and constants for computing in float32."""
    whole = settings["dtype"] == "int64"
    if whole and levels.is_floating_point():
        levels = levels.round().long()
    narrow = as_constant(levels, torch.float32)
    merged = int(((narrow.diff() <= 0) & (levels.diff() > 0)).sum())
    if merged or not narrow.isfinite().all():
        raise ValueError(
            f"float32 cannot tell {max(merged, 1):,} of the head's {len(levels):,} levels from "
            "their neighbours. Build it with from_outcomes(y, compute_dtype=torch.float32), which "
            "merges them, or subtract a constant from y."
        )
    settings = {**settings, "compute": "float32", "dtype": "int64" if whole else "float32"}
    encoded = encode_settings(settings, levels.device)
    return settings, {"settings": encoded, "level_values": narrow, "start": start.float()}


def resize_to_match(module: nn.Module, state: dict[str, Tensor], prefix: str) -> None:
    """Give a module's tensors the saved shapes, keeping each parameter's identity."""
    for name, buffer in list(module.named_buffers(recurse=False)):
        if prefix + name in state:
            saved = state[prefix + name]
            device = saved.device if buffer.is_meta else buffer.device
            setattr(module, name, torch.zeros(saved.shape, dtype=saved.dtype, device=device))
    for name, parameter in module.named_parameters(recurse=False):
        shape = state.get(prefix + name, parameter).shape
        if shape != parameter.shape:
            _resize(parameter, shape)


def _resize(parameter: nn.Parameter, shape: torch.Size) -> None:
    resized, parameter.grad = parameter.new_zeros(shape), None
    try:
        # Unlike setting .data, a swap makes a graph that is still alive forget the old shape.
        torch.utils.swap_tensors(parameter, nn.Parameter(resized, parameter.requires_grad))
    except RuntimeError:
        # It refuses a tensor that something else refers to, as compiled code does.
        parameter.data = resized
