"""What differs between devices: CPU shortcuts, block sizes and float64 support."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor

_CHUNK = 8192
_shortcuts_enabled = True


@contextmanager
def portable() -> Iterator[None]:
    """Run on the CPU exactly the code that other devices run (for tests; not thread-safe)."""
    global _shortcuts_enabled
    previous, _shortcuts_enabled = _shortcuts_enabled, False
    try:
        yield
    finally:
        _shortcuts_enabled = previous


def uses_shortcuts(device: torch.device) -> bool:
    return _shortcuts_enabled and device.type == "cpu"


def is_traced() -> bool:
    """Under a compiler or ``torch.func``, which cannot branch on values or on a batch's size."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Keep matrix products in their operands' precision."""
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def lacks_float64(device: torch.device) -> bool:
    return device.type == "mps"


def require_float64(device: torch.device, remedy: str) -> None:
    if lacks_float64(device):
        raise ValueError(f"device: this computes in float64, which MPS lacks. {remedy}")


def argsort(values: Tensor) -> Tensor:
    """Sort floats by their bits: integers get a radix sort, several times faster."""
    return (sort_keys(values) if values.is_floating_point() else values).argsort(stable=True)


def sort_keys(values: Tensor) -> Tensor:
    """Integers in the order of these floats."""
    bits = values.double().contiguous().view(torch.int64)
    return (bits >> 63).bitwise_and_(2**63 - 1).bitwise_xor_(bits)


def sketch(rows: Tensor) -> Tensor:
    """A number (n,) for each of some rows (n, ...), which is the same only for equal rows."""
    flat = rows.reshape(len(rows), -1)
    mixer = torch.arange(1, flat.shape[1] + 1, dtype=torch.float64, device=flat.device).sin()
    return torch.cat([(part.double() * mixer).sum(1) for part in flat.split(256)])


def canonical_order(*keys: Tensor | None) -> Tensor:
    """An order of rows that does not depend on the one they came in. The last key counts most."""
    given = [key.double().cpu().numpy() for key in keys if key is not None]
    return torch.from_numpy(np.lexsort(given))


def inner_products(a: Tensor, b: Tensor) -> Tensor:
    """a @ b.T for a few long rows. BLAS does not split the long dimension, so this does."""
    whole = a.shape[1] // _CHUNK * _CHUNK
    if whole < 2 * _CHUNK or len(a) > 256:
        return a @ b.T
    left, right = (m[:, :whole].unflatten(1, (-1, _CHUNK)).transpose(0, 1) for m in (a, b))
    return torch.bmm(left, right.mT).sum(0).addmm_(a[:, whole:], b[:, whole:].T)


def spans(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into the fewest near-equal slices of at most ``size``."""
    count = max(1, -(-length // max(1, size)))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def row_blocks(rows: int, width: int, device: torch.device) -> list[slice]:
    """Blocks of rows whose temporaries stay in the CPU's cache; one block elsewhere."""
    if not uses_shortcuts(device):
        return [slice(0, rows)]
    return spans(rows, min(2**17, max(2**12, 2**21 // max(1, width))))


def bounded_blocks(rows: int, width: int, device: torch.device) -> list[slice]:
    """Blocks of rows that keep a rows x width temporary to a fixed size on any device."""
    entries = 2**20 if device.type == "cpu" else 2**25
    return spans(rows, entries // max(1, width))
