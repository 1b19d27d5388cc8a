"""The wording of errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[Any], most: int = 8) -> str:
    """Quote the first few items for an error message."""
    texts = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the package, however deep the cause lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torchcpm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
