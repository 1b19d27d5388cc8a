"""All that is known of 0.1.0's internal names, which its pickles and some programs hold."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_SOLVER = "cutpoint_system information lbfgs newton problem separation start support tridiagonal"
# Each module that has gone, and the modules that now hold its names.
MOVED = {
    "archive": "io.archive",
    "arrays": "inputs.arrays inputs.messages",
    "censored": "outcomes.censored",
    "files": "io.atomic",
    "levels": "outcomes.levels",
    "tabulation": "outcomes.tabulation",
    "tables": "",
    "tables.columns": "io.columns",
    "tables.encoder": "tabular.encoder",
    "tables.reader": "io.reader.file",
    "tables.writer": "io.csv_writer",
    **{f"tables.{name}": f"io.reader.{name}" for name in ("cells", "header", "text")},
    "sklearn.members": "tabular.members",
    "sklearn.training": "tabular.training",
    "linear.covariance": "linear.fitted.covariance",
    "linear.estimation": "linear.fitted.build",
    "linear.fitting": "linear.entry_points linear.refit",
    "linear.model": "linear.fitted.model",
    "linear.result": "linear.fit_result",
    "linear.scaling": "linear.design.whitening",
    "linear.solve": "linear.solver.maximise",
    "linear.storage": "linear.saving",
    **{f"linear.{name}": f"linear.solver.{name}" for name in _SOLVER.split()},
}
OLD_CENSORED = "torchcpm.censored.Censored"


class _OldModules:
    """An import hook that serves the old modules, and imports nothing until a name is asked for."""

    def find_spec(self, name: str, *where: Any) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != "torchcpm" or rest not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=not MOVED[rest])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("torchcpm.")

        def look_up(name: str) -> Any:
            for home in () if name.startswith("__") else MOVED[old].split():
                found = vars(importlib.import_module(f"torchcpm.{home}"))
                if name in found:
                    return found[name]
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up


sys.meta_path.append(_OldModules())
