import ast
import inspect
import json
import os
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

import torchcpm
from tests.support import ROOT, close


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def test_importing_loads_no_framework():
    loaded = python("-c", "import sys, torchcpm; print(*sys.modules)").split()
    assert "torch" in loaded and not {"lightning", "matplotlib", "sklearn"} & set(loaded)


def test_every_public_name_has_an_example():
    modules = (torchcpm, torchcpm.lightning, torchcpm.sklearn, torchcpm.plots)
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    public |= {name: item for name, item in vars(torchcpm.Fit).items() if not name.startswith("_")}
    assert not [name for name, item in public.items() if ">>>" not in (inspect.getdoc(item) or "")]


def test_imports_point_one_way():
    layers = ["heads", "linear", "lightning", "cli"]
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "torchcpm").rglob("*.py")
    }
    graph = {}
    for name, path in files.items():
        nodes = [
            n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.ImportFrom)
        ]
        named = {f"{n.module}.{a.name}" for n in nodes for a in n.names} | {n.module for n in nodes}
        graph[name] = named & files.keys()
        own = name.split(".")[1]
        if own not in ("__init__", "__main__", "plots", "sklearn"):
            higher = layers[layers.index(own) + 1 :] if own in layers else layers
            assert not [
                n for n in named for layer in higher if n.startswith(f"torchcpm.{layer}")
            ], name
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout_runs_the_same_fit(source, tmp_path):
    copy, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "torchcpm", copy / "torchcpm", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    alone = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        python("-m", "pip", "wheel", *alone, "--wheel-dir", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
            subprocess.run([*git, *command], check=True)
        package = f"git+{copy.as_uri()}"
    python("-m", "pip", "install", *alone, "--target", target, package)
    assert (target / "torchcpm" / "py.typed").exists()
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(target)}}
    assert str(target) in python("-c", "import torchcpm; print(torchcpm.__file__)", **outside)
    out = python(
        target / "bin/torchcpm", "fit", "nhanes", "--formula=mercury ~ age", "--json", **outside
    )
    close(
        json.loads(out)["loglik"],
        torchcpm.fit_formula("mercury ~ age", torchcpm.load_nhanes()).loglik,
    )
