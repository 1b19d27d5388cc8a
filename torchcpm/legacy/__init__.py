"""The internal names of released versions, which their pickles and some programs hold."""

import importlib
import sys
from collections import namedtuple
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

_SOLVER = "cutpoint_system information lbfgs newton problem start support tridiagonal"
# Each module that has gone, and the modules that now hold its names.
MOVED = {
    "archive": "io.archive",
    "arrays": "inputs.arrays inputs.messages",
    "censored": "outcomes.censored outcomes.results",
    "files": "io.atomic",
    "levels": "outcomes.levels",
    "tabulation": "outcomes.tabulation outcomes.nonparametric",
    "tables": "",
    "tables.columns": "io.columns",
    "tables.encoder": "tabular.encoder",
    "tables.reader": "io.reader.file",
    "tables.writer": "io.csv_writer",
    **{f"tables.{name}": f"io.reader.{name}" for name in ("header", "text")},
    "tables.cells": "io.reader.cells io.reader.numbers",
    "sklearn.members": "tabular.members",
    "sklearn.training": "tabular.training",
    "linear.covariance": "linear.uncertainty.operators linear.uncertainty.sandwich",
    "linear.entry_points": "linear.api",
    "linear.fit_result": "linear.result",
    "linear.fitted": "",
    "linear.fitted.faults": "linear.estimation.cautions",
    "linear.fitting": "linear.api linear.refit",
    "linear.inference.report": "linear.inference.summary",
    "linear.model": "linear.fitted_model",
    "linear.scaling": "linear.design.whitening",
    "linear.separation": "linear.solver.policy",
    "linear.solve": "linear.solver.maximise",
    "linear.saving": "linear.storage",
    **{f"linear.{name}": f"linear.solver.{name}" for name in _SOLVER.split()},
}
# Internal classes that pickles name. They open as inert stand-ins, which are read below.
_RECORDS = {
    "sklearn.members": ("FeatureScaler", "Members"),
    "linear.model": ("Model", "Sample"),
    "linear.problem": ("Problem",),
}
_TUPLES = {
    ("linear.problem", "Point"): "gamma cutpoints",
    ("linear.problem", "Block"): "rows first last open_rows",
    ("linear.newton", "Solution"): "point loglik iterations schur escape kept",
    ("linear.scaling", "Scaling"): "centre spread whiten offset_centre",
}
OLD_CENSORED = "torchcpm.censored.Censored"


def fit_content(state: dict[str, Any]) -> tuple[dict[str, Any], Any, Any]:
    """A pickled fit as version 1 of the fit file's content, with its link and its context."""
    model = state["_model"]
    design, problem, solution = dict(vars(model.design)), model.candidates, model.solution
    context = design.pop("context", {})
    problem_fields = ("Z", "first", "last", "cells", "weights", "offset", "penalty")
    content = {
        **vars(model),
        "design": design,
        "sample": vars(model.sample),
        "scaling": model.scaling._asdict(),
        "candidates": {name: getattr(problem, name) for name in problem_fields},
        "solution": {**solution._asdict(), "point": [solution.point[0], *solution.point[1]]},
        "levels": vars(model.levels),
    }
    return content, problem.link, context


def deep_estimator_state(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled DeepCPMRegressor, whose network is today's with no flags and no lookups."""
    if "network_" not in state:
        return state
    scaler, old, head = (state.pop(name) for name in ("scaler_", "network_", "head_"))
    names = state.get("feature_names_in_", range(state["n_features_in_"]))
    plain = {"has_gaps": False, "flagged": [], "repeated": [], "grid": []}
    features = {
        name: {
            "centre": float(centre),
            "spread": float(spread),
            "knots": knots.tolist(),
            "scores": scores.tolist(),
            **plain,
        }
        for name, centre, spread, (knots, scores) in zip(
            names, scaler.centre, scaler.spread, scaler.knots, strict=True
        )
    }
    members = {**old._parameters, **old._buffers}
    for name, layers in old._modules.items():
        members.update(layers.state_dict(prefix=f"{name}."))
    like = members["frequencies"].detach()
    members.update(tables=like.new_zeros(len(like), 0, 4), gates=like.new_zeros(0, 1))
    network = {f"members.{name}": value for name, value in members.items()}
    content = {
        "features": features,
        "outcome": "continuous" if state["labels_"] is None else "ordinal",
        "labels": state["labels_"],
        "head": head.state_dict(),
        "network": {**network, "calibration": like.new_tensor([1, 0, state.pop("log_widening_")])},
    }
    return {**state, "model_": (content, head.link)}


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
            if name in _RECORDS.get(old, ()):
                return SimpleNamespace
            if (old, name) in _TUPLES:
                return namedtuple(name, _TUPLES[old, name])
            for home in () if name.startswith("__") else MOVED[old].split():
                found = vars(importlib.import_module(f"torchcpm.{home}"))
                if name in found:
                    return found[name]
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up


sys.meta_path.append(_OldModules())
