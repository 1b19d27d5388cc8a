"""A pickle names a public class and holds a versioned state, so that internals may change."""

import copyreg
import importlib
import sys
from typing import Any, ClassVar

_PUBLIC_MODULES = ("torchcpm", "torchcpm.sklearn", "torchcpm.lightning")
_KEY = "torchcpm_version"


class Versioned:
    """Subclasses turn themselves into plain data in ``_state``, and back in ``_restore``."""

    _state_version: ClassVar[int] = 1

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore(self, state: dict[str, Any], version: int) -> None:
        """Version 0 is the bare ``__dict__`` that 0.1.0 pickled."""
        raise NotImplementedError

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        kind, state = type(self), {_KEY: self._state_version, **self._state()}
        for module in _PUBLIC_MODULES:
            if getattr(sys.modules.get(module), kind.__name__, None) is kind:
                return blank, (module, kind.__name__), state
        return copyreg.__newobj__, (kind,), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_KEY, 0)
        if version > self._state_version:
            raise ValueError(
                f"This {type(self).__name__} was pickled in the newer format {version}, and this "
                f"torchcpm reads up to {self._state_version}. Upgrade torchcpm."
            )
        self._restore(state, version)


def blank(module: str, name: str) -> Any:
    """Every pickle calls this by name, so it must never move."""
    return object.__new__(getattr(importlib.import_module(module), name))
