"""Buffers that follow a module between devices and processes, but that no cast may round.

Integer buffers would be safe from casts, but weight averaging puts them through float32.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchcpm.backend import is_traced


class HoldsConstants(nn.Module):
    _exact: dict[str, Tensor]

    def _hold(self, **constants: Tensor) -> None:
        for name, values in constants.items():
            self.register_buffer(name, values)
        # These share the buffers' memory, and outlive a cast that sets .data, as FSDP's does.
        self._exact = {name: values.detach() for name, values in constants.items()}

    def _hold_again(self) -> None:
        self._hold(**{name: getattr(self, name) for name in self._exact})

    def _constant(self, name: str) -> Tensor:
        buffer: Tensor = getattr(self, name)
        if buffer.dtype != self._exact[name].dtype:
            buffer = self._exact[name].detach().to(buffer.device)
            if not is_traced():
                setattr(self, name, buffer)
        return buffer

    def _mend_constants(self) -> None:
        """Undo a cast, even one that was cast back."""
        for name, exact in self._exact.items():
            buffer = getattr(self, name)
            real = type(buffer) is Tensor and not (is_traced() or buffer.is_meta or exact.is_meta)
            if real and buffer.data_ptr() != exact.data_ptr() and _is_rounded(buffer, exact):
                setattr(self, name, exact.detach().to(buffer.device))

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._mend_constants()
        constants = [getattr(self, name) for name in self._exact]

        def sparing_constants(tensor: Tensor) -> Tensor:
            if not any(tensor is each for each in constants):
                return fn(tensor)
            probe = fn(tensor.new_empty(0))
            return fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)

        super()._apply(sparing_constants, recurse)
        self._hold_again()
        return self

    def _save_to_state_dict(self, *args: Any, **kw: Any) -> None:
        self._mend_constants()
        super()._save_to_state_dict(*args, **kw)

    def _load_from_state_dict(self, *args: Any, **kw: Any) -> None:
        super()._load_from_state_dict(*args, **kw)
        self._hold_again()


def _is_rounded(buffer: Tensor, exact: Tensor) -> bool:
    exact, narrow = exact.to(buffer.device), (torch.bfloat16, torch.half, torch.float32)
    return any(torch.equal(buffer, exact.to(dtype).to(buffer.dtype)) for dtype in narrow)
