"""A head's saved state: tensors only, none of which a dtype cast can change."""

import json
from typing import Any

import torch
from torch import Tensor, nn

FORMAT_VERSION = 1
OUTCOME_DTYPES = {"float32": torch.float32, "float64": torch.float64, "int64": torch.int64}


def to_bits(values: Tensor) -> Tensor:
    """Floats as the int64 view of their float64 form, which ``.half()`` leaves alone."""
    values = values.detach().clone()
    return values.double().view(torch.int64) if values.is_floating_point() else values


def from_bits(bits: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    return bits.view(torch.float64).to(dtype) if dtype.is_floating_point else bits


def encode_settings(settings: dict[str, Any], device: torch.device) -> Tensor:
    text = json.dumps({"version": FORMAT_VERSION, **settings})
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device=device)


def decode_settings(encoded: Tensor) -> dict[str, Any]:
    try:
        settings = json.loads(bytes(encoded.long().tolist()))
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
            setattr(module, name, buffer.new_zeros(state[prefix + name].shape))
    for name, parameter in module.named_parameters(recurse=False):
        saved = state.get(prefix + name)
        if saved is not None and saved.shape != parameter.shape:
            resized = parameter.new_zeros(saved.shape)
            parameter.grad = None
            # A change of dtype makes autograd forget the old shape, even if a graph is alive.
            parameter.data = resized.to(torch.complex64)
            parameter.data = resized
