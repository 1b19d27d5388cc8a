"""Modules whose tensors a framework may replace without calling ``load_state_dict``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

# transformers sets this on each tensor that it loaded, and at the end on every module.
_LOADED = "_is_hf_initialized"


class Rebuildable(nn.Module):
    """Hugging Face's ``from_pretrained`` assigns uninitialised memory to whatever its checkpoint
    lacks, and fills in only the layers that it knows. This tells a subclass which those were.
    """

    def _refill(self, before: dict[str, Tensor], empty: set[str]) -> None:
        """``before`` has each replaced tensor as it was; ``empty`` names those not loaded."""
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        state = vars(self)
        old = state.get("_parameters", {}).get(name, state.get("_buffers", {}).get(name))
        if old is not None and old is not value:
            state.setdefault("_replaced", {}).setdefault(name, old)
        super().__setattr__(name, value)
        if name == _LOADED and value:
            self._finish_loading()

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in super().__getstate__().items() if name != "_replaced"}

    def _finish_loading(self) -> None:
        if before := vars(self).get("_replaced"):
            empty = {name for name in before if not getattr(getattr(self, name), _LOADED, False)}
            self._refill(dict(before), empty)
            del vars(self)["_replaced"]

    def _load_from_state_dict(self, *args: Any, **kw: Any) -> None:
        super()._load_from_state_dict(*args, **kw)
        vars(self).pop("_replaced", None)


def emptied_onto(convert: Callable[[Tensor], Tensor]) -> torch.device | None:
    """The device, if a conversion is ``to_empty``'s: no other can make a meta tensor real."""
    try:
        device = convert(torch.empty(1, dtype=torch.float32, device="meta")).device
    except (RuntimeError, TypeError):
        return None
    return None if device.type == "meta" else device
