"""Buffers that follow a module between devices and processes, but that no cast may round and no
``to_empty`` may erase.

Integer buffers would be safe from casts, but weight averaging puts them through float32.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchcpm.backend import is_traced
from torchcpm.rebuilding import Rebuildable, emptied_onto


class HoldsConstants(Rebuildable):
    # These share the buffers' memory, and outlive a cast that sets .data, as FSDP's does.
    _exact: dict[str, Tensor]
    # Copies on the host, which outlive the meta device too.
    _spare: dict[str, Tensor]

    def _accept(self, constants: dict[str, Tensor]) -> None:
        """Take on the constants that a loader assigned, or raise ValueError."""
        raise NotImplementedError

    def _hold(self, **constants: Tensor) -> None:
        """Make these the module's constants."""
        self._spare = {name: each.detach().to("cpu", copy=True) for name, each in constants.items()}
        self._register(constants)

    def _register(self, constants: dict[str, Tensor]) -> None:
        for name, values in constants.items():
            self.register_buffer(name, values)
        self._exact = {name: values.detach() for name, values in constants.items()}

    def _buffered(self) -> dict[str, Tensor]:
        # Every loss asks for these, and a module's getattr is slow.
        buffers: dict[str, Any] = self._buffers
        return {name: buffers[name] for name in self._exact}

    def _constant(self, name: str) -> Tensor:
        buffer, exact = getattr(self, name), self._exact[name]
        return buffer if buffer.dtype == exact.dtype else exact.detach().to(buffer.device)

    def _follow_buffers(self) -> None:
        """Undo a cast, even one that was cast back, and accept buffers that were swapped in."""
        if is_traced():
            return
        constants = self._buffered()
        moved = [name for name, each in constants.items() if _has_moved(each, self._exact[name])]
        if not moved:
            return
        rounded = [name for name in moved if _is_rounded(constants[name], self._spare[name])]
        for name in rounded:
            constants[name] = self._spare[name].to(constants[name].device, copy=True)
        if rounded == moved:
            self._register(constants)
        else:
            self._accept(constants)
            self._hold(**constants)

    def _restore_constants(self) -> None:
        device = next(iter(self._buffered().values())).device
        self._register({name: each.to(device, copy=True) for name, each in self._spare.items()})

    def _refill(self, before: dict[str, Tensor], empty: set[str]) -> None:
        if not before.keys() & self._exact.keys():
            # A loader would have assigned the buffers too.
            return
        if empty & self._exact.keys():
            # Whatever was loaded belongs to other constants.
            empty = set(before)
            self._restore_constants()
        for name in empty - self._exact.keys():
            values = _values_on(before[name].detach(), getattr(self, name).device)
            self.register_parameter(name, nn.Parameter(values, before[name].requires_grad))
        self._follow_buffers()

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._follow_buffers()
        names = {id(each): name for name, each in self._buffered().items()}
        own, emptying = {id(each) for each in self.parameters(recurse=False)}, emptied_onto(fn)

        def convert(tensor: Tensor) -> Tensor:
            if id(tensor) not in names:
                return (
                    _values_on(tensor, emptying) if emptying and id(tensor) in own else fn(tensor)
                )
            if emptying:
                return (self._spare[names[id(tensor)]] if tensor.is_meta else tensor).to(
                    emptying, copy=True
                )
            probe = fn(tensor.new_empty(0))
            return fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)

        super()._apply(convert, recurse)
        self._register(self._buffered())
        return self

    def _save_to_state_dict(self, *args: Any, **kw: Any) -> None:
        self._follow_buffers()
        super()._save_to_state_dict(*args, **kw)

    def _load_from_state_dict(self, *args: Any, **kw: Any) -> None:
        super()._load_from_state_dict(*args, **kw)
        if not any(each.is_meta for each in self._buffered().values()):
            self._hold(**self._buffered())


def _values_on(parameter: Tensor, device: torch.device) -> Tensor:
    """A parameter that has no values gets its first ones, which are zeros."""
    return torch.zeros_like(parameter, device=device) if parameter.is_meta else parameter.to(device)


def _has_moved(buffer: Tensor, exact: Tensor) -> bool:
    real = type(buffer) is Tensor and not buffer.is_meta
    return real and buffer.data_ptr() != exact.data_ptr()


def _is_rounded(buffer: Tensor, exact: Tensor) -> bool:
    buffer, dtypes = buffer.cpu(), (torch.bfloat16, torch.half, torch.float32, exact.dtype)
    return any(torch.equal(buffer, exact.to(dtype).to(buffer.dtype)) for dtype in dtypes)
