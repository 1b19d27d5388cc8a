"""Tables and files: typing columns, reading, archives and atomic writes."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    # So that torchcpm.io.archive and the like resolve after a bare ``import torchcpm``.
    if name in ("archive", "atomic", "columns", "reader"):
        importlib.import_module(f"{__name__}.{'reader.reading' if name == 'reader' else name}")
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
