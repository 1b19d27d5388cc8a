"""What differs between devices: CPU shortcuts, block sizes and float64 support."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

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


def require_float64(device: torch.device, remedy: str) -> None:
    if device.type == "mps":
        raise ValueError(f"device: torchcpm computes in float64, which MPS lacks. {remedy}")


def argsort(values: Tensor) -> Tensor:
    if uses_shortcuts(values.device):
        return torch.from_numpy(np.argsort(values.numpy()))
    return values.argsort()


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
