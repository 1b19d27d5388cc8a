import ast
import inspect
import json
import os
import re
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


USE_OF_A_HEAD = """
import io, signal, sys
handler = signal.getsignal(signal.SIGINT)
sys.argv[0] = "torchcpm"
import torch, torchcpm
from torch.utils.data import DataLoader

y = torchcpm.Censored.from_events(torch.rand(20) + 1, [1, 0] * 10)
torch.save(y, saved := io.BytesIO())
y = torch.load(io.BytesIO(saved.getvalue()), weights_only=True)
x, batch = next(iter(DataLoader(list(zip(torch.randn(20, 3), y)), batch_size=8)))
for kind in (torchcpm.CPMHead, torchcpm.SmoothCPMHead):
    head = kind.from_outcomes(y)
    torchcpm.CPMModel(torch.nn.Linear(3, 1), head)(x, labels=batch)["loss"].backward()
    dist = kind.from_outcomes([1.0, 2.5, 4.0, 7.0], bounds=(0.5, None))(x[:, 0])
    dist.cdf(2.0), dist.icdf(0.5), dist.sample(), torchcpm.metrics.concordance(x[:, 0], batch)
assert signal.getsignal(signal.SIGINT) is handler and set(torchcpm.__all__) <= set(dir(torchcpm))
print(*sys.modules)

torchcpm.io.archive, torchcpm.io.reader.file, torchcpm.linear.fit, torchcpm.partial
assert not hasattr(torchcpm, "absent") and not hasattr(torchcpm, "__main__")
from torchcpm import *
assert fit_formula is torchcpm.linear.fit_formula
"""


@pytest.mark.slow
def test_a_head_loads_no_table_library_or_framework():
    loaded = set(python("-c", USE_OF_A_HEAD, cwd=ROOT).split())
    heavy = {"pandas", "scipy", "pyarrow", "formulaic", "lightning", "matplotlib", "sklearn"}
    heavy |= {"transformers", "peft", "safetensors", "torchmetrics"}
    assert "torch" in loaded and not heavy & loaded


def test_every_public_name_has_an_example():
    modules = (torchcpm, torchcpm.lightning, torchcpm.sklearn, torchcpm.plots, torchcpm.metrics)
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    public |= {
        name: item for name, item in inspect.getmembers(torchcpm.Fit) if not name.startswith("_")
    }
    assert not [name for name, item in public.items() if ">>>" not in (inspect.getdoc(item) or "")]


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/api").glob("*.md"))
    listed = re.findall(r"auto(?:class|function):: torchcpm\.(\w+)", text)
    assert sorted(listed) == sorted(torchcpm.__all__)


def documented_layers():
    """For each table of the architecture page, each part's row."""
    text = (ROOT / "docs/architecture.md").read_text("utf-8").split("\n## ")[0]
    return [
        {
            f"torchcpm.{part.removesuffix('.py').strip('/').replace('/', '.')}": number
            for number, row in enumerate(table.splitlines()[2:])
            for part in re.findall("`(.+?)`", row.split("|")[1])
        }
        for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE)
    ]


def import_graph():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "torchcpm").rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {each.name for each in node.names} & files.keys()
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, name
                inner = [f"{node.module}.{each.name}" for each in node.names]
                graph[name] |= {n if n in files else node.module for n in inner} & files.keys()
    return graph


def test_imports_point_down_the_documented_tables():
    graph, tables = import_graph(), documented_layers()
    TopologicalSorter(graph).prepare()
    for package, rows in zip(("torchcpm", "torchcpm.linear"), tables, strict=True):
        depth = package.count(".") + 2
        part = {n: ".".join(n.split(".")[:depth]) for n in graph if n.startswith(f"{package}.")}
        part.pop("torchcpm.__main__", None)
        assert set(part.values()) == set(rows)
        for name, own in part.items():
            others = {part[used] for used in graph[name] if used in part} - {own}
            assert not [other for other in others if rows[other] <= rows[own]], name


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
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
