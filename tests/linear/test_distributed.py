"""Two and three gloo processes on loopback, against one. Run as a program, this is a process."""

import datetime
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributed as dist

import torchcpm
from tests.support import LINKS, ROOT, censor, close, simulate
from torchcpm.linear.estimation import across_processes
from torchcpm.linear.solver.distributed.collectives import Collectives

X, Y = simulate(600)
WEIGHTS = torch.arange(600).double() % 4
CASES = {
    **{link: (X, Y, {"link": link}) for link in LINKS},
    "bounds": (X, Y, {"bounds": (1, 4)}),
    "one tie spans all": (X, (Y > 30).long() + (Y > 0.05), {}),
    "binary": (X, Y > 20, {"link": "probit"}),
    "ties": (X, Y.log().round(decimals=1), {"weights": WEIGHTS, "offset": X[:, 1] ** 2}),
    "survival": (X, censor(Y, "right"), {"link": "cloglog", "weights": WEIGHTS / 3}),
    "tied survival": (X, torchcpm.Censored.from_events(Y.ceil().clamp(max=3), WEIGHTS > 1), {}),
    "mostly censored": (X, torchcpm.Censored.from_events(Y.clamp(max=0.1), Y < 0.1), {}),
    "limits": (X, censor(Y, "left"), {"bounds": (None, 1e3)}),
    "float32": (X.float(), Y.float(), {"bounds": (0.3, None)}),
    "no predictors": (X[:, :0], Y, {}),
    "a table": (
        pd.DataFrame(X.numpy(), columns=["a", "b"]),
        pd.cut(pd.Series(Y), [0, 1, 3, 1e9], labels=list("lmh")),
        {},
    ),
}


def part(values, rows):
    if isinstance(values, pd.DataFrame | pd.Series):
        return values.iloc[rows]
    return values[rows] if isinstance(values, torch.Tensor | torchcpm.Censored) else values


def answers(fit, X):
    y, new = (
        fit.labels[1] if fit.labels else float(fit.head.levels[len(fit.head.levels) // 2 - 1]),
        X[:4],
    )
    tables = [
        fit.transformation(),
        fit.cdf(new, y, offset=0),
        fit.quantile(new, [0.3, 0.8], method="discrete", offset=0),
    ]
    if not fit.labels:
        tables += [fit.trimmed_mean(new, offset=0), fit.quantile(new, 0.6, offset=0)]
    numbers = [each.select_dtypes(["number", "bool"]).to_numpy(float).ravel() for each in tables]
    return np.concatenate(
        [fit.beta, fit.se, [fit.loglik, fit.aic, fit.n, *fit.n_censored.values()], *numbers]
    )


def every_case_equals_one_process(rank, size, folder):
    shuffled = np.random.default_rng(0).permutation(600)
    splits = [
        np.array_split(shuffled, size),
        [shuffled[:0]] * (size - 2) + [shuffled[:590], shuffled[590:]],
        [shuffled[:0]] * (size - 1) + [shuffled],
    ]
    for number, (name, (X, y, options)) in enumerate(CASES.items()):
        rows = splits[number % 3][rank]
        own = {k: part(v, rows) for k, v in options.items()}
        torchcpm.fit(part(X, rows), part(y, rows), **own, distributed=True).save(f"{folder}/{rank}")
        fit = torchcpm.load(f"{folder}/{rank}")
        expected = answers(torchcpm.fit(X, y, **options), X)
        np.testing.assert_allclose(
            answers(fit, X), expected, 1e-5 if name == "cauchit" else 1e-7, 1e-8, err_msg=name
        )
        close(np.r_[fit.beta, fit.se], expected[: 2 * X.shape[1]], 1e-9)
        assert f"{fit.n:,}" in fit.summary()


def a_thinned_result_is_exact_at_its_levels(rank, size):
    X, y = simulate(30_000)
    across_processes.MOST_CUTPOINTS = 4096
    with pytest.warns(UserWarning, match="keeps A at"):
        fit = torchcpm.fit(X[rank::size], y[rank::size], distributed=True)
    whole, table = torchcpm.fit(X, y), fit.transformation()
    close(table[["estimate", "se"]], whole.transformation(table["y"])[["estimate", "se"]], 1e-6)
    close(fit.mean(X[:3]) / whole.mean(X[:3]), [[np.nan, 1, 1, 1, 1]] + [[1] * 5] * 2, 1e-3)
    assert len(table) < 5000


def a_fault_anywhere_is_raised_everywhere(rank, size):
    faults = {
        "process 1: X has 1 missing": {
            "X": X.flatten().index_fill(0, torch.tensor(3), np.nan).view(-1, 2)
        },
        "process 1: y has length 5": {"y": Y[:5]},
        "differ in columns": {"X": X[:, :1]},
        "differ in link": {"link": "probit"},
        "differ in weights": {"weights": WEIGHTS},
        "process 1: solver is": {"solver": "guess"},
        "does not work with 'cluster'": {"cluster": WEIGHTS},
        "interval censoring": {"y": censor(Y, "interval")},
    }
    for message, change in faults.items():
        with pytest.raises(ValueError, match=message):
            torchcpm.fit(**{"X": X, "y": Y} | (change if rank == 1 else {}), distributed=True)
    with pytest.raises(ValueError, match="overlap"):
        torchcpm.fit(X, censor(Y, "left" if rank else "right"), distributed=True)
    with pytest.raises(ValueError, match="collinear"):
        torchcpm.fit(X[:, [0, 0]], Y, distributed=True)
    with pytest.warns(torchcpm.ConvergenceWarning, match="'x1' may order"):
        assert not torchcpm.fit(X, X[:, 0], distributed=True).converged


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3])
def test_several_processes(size, tmp_path):
    command = [sys.executable, "-m", "tests.linear.test_distributed", str(size), str(tmp_path)]
    environment = {
        **os.environ,
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    runs = [
        subprocess.Popen([*command, str(rank)], cwd=ROOT, env=environment) for rank in range(size)
    ]
    assert [run.wait(240) for run in runs] == [0] * size


@pytest.mark.slow
def test_the_parquet_example_runs_under_torchrun(tmp_path):
    launch = [
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    example = [ROOT / "examples/parquet_shards.py", tmp_path / "shards", "mercury", "age", "bmi"]
    subprocess.run([sys.executable, *launch, *example], check=True, timeout=240)
    expected = torchcpm.fit_formula("mercury ~ age + bmi", torchcpm.load_nhanes())
    close(torchcpm.load(tmp_path / "shards/fit.cpm").coef_table(), expected.coef_table(), 1e-8)


def test_it_needs_a_process_group():
    with pytest.raises(ValueError, match="init_process_group"):
        torchcpm.fit(X, Y, distributed=True)


if __name__ == "__main__":
    size, folder, rank = int(sys.argv[1]), sys.argv[2], int(sys.argv[3])
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=60), size, rank
    )
    warnings.simplefilter("ignore")
    every_case_equals_one_process(rank, size, folder)
    a_fault_anywhere_is_raised_everywhere(rank, size)
    a_thinned_result_is_exact_at_its_levels(rank, size)
    dist.destroy_process_group()


@pytest.mark.parametrize(
    ("config", "current", "inputs", "expected"),
    [
        ("cuda:nccl", 0, None, "cuda:1"),
        ("cuda:nccl", 3, None, "cuda:3"),
        ("cuda:nccl", 0, torch.device("cuda:2"), "cuda:2"),
        ("cpu:gloo,cuda:nccl", 0, None, "cpu"),
    ],
)
def test_messages_go_from_a_device_that_the_group_serves(
    config, current, inputs, expected, monkeypatch
):
    monkeypatch.setenv("LOCAL_RANK", "1")
    answers = {"is_initialized": True, "get_rank": 5, "get_world_size": 8}
    for name, answer in {**answers, "get_backend_config": config}.items():
        monkeypatch.setattr(torch.distributed, name, lambda answer=answer: answer)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    assert Collectives(inputs)._wire == torch.device(expected)
