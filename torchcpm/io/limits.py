"""How large a file may be. Sizes are checked before anything of that size is built."""

import contextlib
import os
from pathlib import Path

VARIABLE = "TORCHCPM_MAX_FILE_BYTES"
# Reading holds about this many copies of a table at once.
_COPIES = 4
_ASSUMED_MEMORY = 2**35
_ALWAYS_UNPACKED = 2**29
_MOST_EXPANSION = 100
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def most_bytes(packed: int | None = None) -> int:
    """The limit on a file, or on what ``packed`` compressed bytes may expand to."""
    if stated := os.environ.get(VARIABLE):
        try:
            return int(float(stated))
        except (ValueError, OverflowError):
            raise ValueError(f"{VARIABLE} is {stated!r}. Set it to a number of bytes.") from None
    limit = _memory() // _COPIES
    return limit if packed is None else min(limit, max(_ALWAYS_UNPACKED, _MOST_EXPANSION * packed))


def require_size(size: int, limit: int, subject: str = "it is") -> None:
    if size > limit:
        raise ValueError(
            f"{subject} larger than the limit of {limit:,} bytes. Use a smaller file, or raise "
            f"the limit with the environment variable {VARIABLE}."
        )


def require_cells(rows: int, columns: int, packed: int | None = None) -> None:
    subject = f"its {rows:,} rows of {columns:,} columns are"
    require_size(8 * rows * columns, most_bytes(packed), subject)


def _memory() -> int:
    """The least of the machine's, the container's and the process's, where the system tells."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        sizes.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min((size for size in sizes if size > 0), default=_ASSUMED_MEMORY)
