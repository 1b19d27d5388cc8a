"""A pretend accelerator: the CPU's arithmetic, under CUDA's rules for mixing host and device.

It runs no GPU kernel, and no fused optimiser. It leans on private parts of torch 2.13, and
``register`` cannot be undone, so it needs a process of its own: ``pytest --device stand-in``.
"""

import contextlib
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

OPTION = "stand-in"
TYPE = "standin"
_INDEXING = ("aten.index.Tensor", "aten.index_put", "aten._index_put")
_HostGenerator = torch.Generator


def register():
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(TYPE)
    backend = getattr(torch, TYPE)
    backend.get_amp_supported_dtype = lambda: [torch.bfloat16]
    # The device draws from the host's generator.
    backend.get_rng_state = lambda device=None: torch.get_rng_state()
    backend.set_rng_state = lambda state, device=None: torch.set_rng_state(state)


@contextlib.contextmanager
def active():
    """Yields the device."""
    import torch._dynamo  # Its import would fail under the modes below.

    overwrote = torch.__future__.get_overwrite_module_params_on_conversion()
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    try:
        with (
            # Inference mode would hide operations from the dispatch mode.
            mock.patch("torch.inference_mode", lambda mode=True: torch.set_grad_enabled(not mode)),
            mock.patch("torch.Generator", _Generator),
            torch.autograd.set_multithreading_enabled(False),
            _Functions(),
            _Operations(),
        ):
            yield torch.device(TYPE, 0)
    finally:
        torch.__future__.set_overwrite_module_params_on_conversion(overwrote)


class _OnDevice(torch.Tensor):
    """A tensor that claims to be on the device, and keeps its numbers in ``host``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            strides=host.stride(),
            storage_offset=host.storage_offset(),
            dtype=host.dtype,
            device=torch.device(TYPE, 0),
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    def __repr__(self):
        return f"{TYPE}({self.host})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __deepcopy__(self, memo):
        twin = _OnDevice(self.host.clone()).requires_grad_(self.requires_grad)
        if getattr(self, "_is_param", False):
            twin._is_param = True
        memo[id(self)] = twin
        return twin

    def __reduce_ex__(self, protocol):
        host = self.detach().cpu()
        if getattr(self, "_is_param", False):
            host = torch.nn.Parameter(host, self.requires_grad)
        return host.__reduce_ex__(protocol)

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *args, **kwargs):
        raise TypeError("can't convert a device tensor to numpy. Use Tensor.cpu() first.")


def _is_stand_in(device):
    return device is not None and torch.device(device).type == TYPE


def _require_one_device(operation, args, tensors):
    """CUDA takes host scalars, and host indices into a device tensor, but nothing else."""
    strays = [each for each in tensors if not isinstance(each, _OnDevice) and each.ndim > 0]
    if strays and str(operation).startswith(_INDEXING) and isinstance(args[0], _OnDevice):
        strays = [each for each in strays if not any(each is index for index in args[1])]
    writes_to_host = (
        operation._schema.is_mutable
        and isinstance(args[0], torch.Tensor)
        and not isinstance(args[0], _OnDevice)
    )
    if strays or writes_to_host:
        raise RuntimeError(f"Expected all tensors to be on the same device in {operation}")


def _tensors_in(arguments):
    """An operation's arguments nest only in lists, and pytree is slow for every operation."""
    for each in arguments:
        if isinstance(each, torch.Tensor):
            yield each
        elif isinstance(each, list | tuple):
            yield from _tensors_in(each)


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return type(value)(_mapped(function, each) for each in value)
    return function(value)


def _on_host(value):
    return value.host if isinstance(value, _OnDevice) else value


def _run(operation, args, kwargs):
    tensors = list(_tensors_in([*args, *kwargs.values()]))
    wrappers = {id(each.host): each for each in tensors if isinstance(each, _OnDevice)}
    asked = kwargs.get("device")
    lands_on_device = bool(wrappers) if asked is None else _is_stand_in(asked)
    if not wrappers and not lands_on_device:
        return operation(*args, **kwargs)
    copies = operation is torch.ops.aten.copy_.default
    if wrappers and not copies:
        _require_one_device(operation, args, tensors)
    if _is_stand_in(asked):
        kwargs = {**kwargs, "device": torch.device("cpu")}
    host_kwargs = {name: _mapped(_on_host, value) for name, value in kwargs.items()}
    result = operation(*_mapped(_on_host, args), **host_kwargs)
    if copies:
        return args[0]
    if not lands_on_device:
        return result
    if torch.Tag.inplace_view in operation.tags:
        args[0].data = _OnDevice(result)
        return args[0]

    def wrapped(each):
        if not isinstance(each, torch.Tensor):
            return each
        if operation._schema.is_mutable and id(each) in wrappers:
            return wrappers[id(each)]
        return _OnDevice(each)

    return _mapped(wrapped, result)


class _Operations(TorchDispatchMode):
    """Catches the operations that make a tensor on the device from nothing."""

    @classmethod
    def _should_skip_dynamo(cls):
        # Nothing is compiled here, and torch's guard against that slows every operation.
        return False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})


class _Functions(TorchFunctionMode):
    """Stands in for the functions that reach for a device's memory without dispatching."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        device = kwargs.get("device")
        if name in ("tensor", "as_tensor") and _is_stand_in(device):
            return function(*args, **{**kwargs, "device": "cpu"}).to(device)
        on_device = bool(args) and isinstance(args[0], _OnDevice)
        if (generator := kwargs.get("generator")) is not None:
            drawn_on = args[0].device if on_device else torch.device(device or "cpu")
            if drawn_on.type != generator.device.type:
                raise RuntimeError(f"Expected a {drawn_on.type} generator in {name}")
        if not on_device:
            return function(*args, **kwargs)
        tensor, *rest = args
        if name in ("__getitem__", "__setitem__"):
            values = [_as_tensor_like(tensor, value) for value in rest[1:]]
            return function(tensor, _as_index(rest[0]), *values)
        if name == "new_tensor":
            return _as_tensor_like(tensor, rest[0], kwargs.get("dtype"))
        if name in ("matmul", "__matmul__") and (tensor.ndim, rest[0].ndim) == (1, 2):
            # torch would squeeze the product in place, which a wrapper cannot follow.
            return torch.mm(tensor[None], rest[0])[0]
        if name == "__set__" and function.__self__.__name__ == "data":
            tensor.host = rest[0].host
        return function(*args, **kwargs)


def _as_tensor_like(tensor, value, dtype=None):
    if isinstance(value, torch.Tensor):
        return value
    return torch.tensor(value, dtype=dtype or tensor.dtype, device="cpu").to(tensor.device)


def _as_index(index):
    if isinstance(index, tuple):
        return tuple(map(_as_index, index))
    if isinstance(index, list | np.ndarray):
        return torch.as_tensor(index, dtype=None if len(index) else torch.long, device="cpu")
    return index


class _Generator(_HostGenerator):
    """A host generator that remembers the device for which it was made."""

    def __new__(cls, device="cpu"):
        generator = _HostGenerator.__new__(cls)
        generator._device = torch.device(device)
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return self._device

    def manual_seed(self, seed):
        _HostGenerator.manual_seed(self, seed)
        return self
