"""A head's saved state: tensors only.

Its constants are float64 buffers, kept from casts by the head. Integer buffers would be safe from
casts, but weight averaging puts them through float32.
"""

import json
from typing import Any

import torch
from torch import Tensor, nn

FORMAT_VERSION = 1
OUTCOME_DTYPES = {"float32": torch.float32, "float64": torch.float64, "int64": torch.int64}


def as_constant(values: Tensor) -> Tensor:
    """A float64 copy, except of integers that it could not hold."""
    values = values.detach().clone()
    huge = not values.is_floating_point() and bool(values.abs().max() > 2**53)
    return values if huge else values.double()


def require_uncast(constant: Tensor) -> None:
    if constant.dtype not in (torch.float64, torch.int64):
        raise ValueError(
            f"The head's levels were cast to {constant.dtype}, which merges them. Leave its "
            "buffers in float64; head.half() and head.to(dtype) do."
        )


def encode_settings(settings: dict[str, Any], device: torch.device) -> Tensor:
    text = json.dumps({"version": FORMAT_VERSION, **settings})
    return torch.tensor(list(text.encode()), dtype=torch.float64, device=device)


def decode_settings(encoded: Tensor) -> dict[str, Any]:
    try:
        settings = json.loads(bytes(encoded.round().long().tolist()))
        version = int(settings.pop("version"))
    except (ValueError, TypeError, KeyError, AttributeError):
        raise ValueError("state_dict: the head's settings are damaged. Use another copy.") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"state_dict: the head has format {version}, and this torchcpm reads up to "
            f"{FORMAT_VERSION}. Upgrade torchcpm."
        )
    return dict(settings)


def resize_to_match(module: nn.Module, state: dict[str, Tensor], prefix: str) -> None:
    """Give a module's tensors the saved shapes, keeping each parameter's identity."""
    for name, buffer in list(module.named_buffers(recurse=False)):
        if prefix + name in state:
            saved = state[prefix + name]
            require_uncast(saved)
            setattr(module, name, buffer.new_zeros(saved.shape, dtype=saved.dtype))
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
