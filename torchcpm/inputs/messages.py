"""The wording of errors and warnings."""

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
