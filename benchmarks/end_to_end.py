"""Time what users wait for, in turns with another checkout of the package.

python benchmarks/end_to_end.py [--against FOLDER] [--rounds 3] [--only JOB ...]
"""

import argparse
import contextlib
import io
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ROWS, NAMES = 1_000_000, list("abcdefghij")
FORMULA = "y ~ " + " + ".join(NAMES)
# How often to run each job in one process. The median is kept.
JOBS = {"fit": 5, "five": 31, "formula": 3, "csv": 1, "medians": 1, "first means": 1}
JOBS |= {"means": 3, "more means": 3}


def table() -> pd.DataFrame:
    random = np.random.default_rng(0)
    X = random.normal(size=(ROWS, len(NAMES)))
    y = np.exp(X @ np.linspace(-0.5, 0.5, len(NAMES)) + random.logistic(size=ROWS))
    return pd.DataFrame(X, columns=NAMES).assign(y=y, id=np.arange(ROWS))


def seconds(job: str, csv: str) -> float:
    import torchcpm
    from torchcpm.cli import main

    data = table()
    X, y = np.ascontiguousarray(data[NAMES]), data["y"].to_numpy()
    grades = np.digitize(y[:100_000], np.quantile(y, [0.2, 0.4, 0.6, 0.8]))
    fit = torchcpm.fit(X, y)
    jobs: dict[str, Callable[[], Any]] = {
        "fit": lambda: torchcpm.fit(X, y),
        "five": lambda: torchcpm.fit(X[:100_000], grades),
        "formula": lambda: torchcpm.fit_formula(FORMULA, data),
        "csv": lambda: main(["fit", csv, "--formula", FORMULA]),
        "medians": lambda: fit.quantile(X[:100_000]),
        "first means": lambda: fit.mean(X[:3000]),
        "means": lambda: fit.mean(X[:3000]),
        "more means": lambda: fit.mean(X[:100_000]),
    }
    times = []
    for _ in range(JOBS[job]):
        with contextlib.redirect_stdout(io.StringIO()):
            start = time.perf_counter()
            jobs[job]()
            times.append(time.perf_counter() - start)
    return statistics.median(times)


def many_outcomes() -> None:
    """500 rows, 5 predictors, and 1,000 outcomes with their own limits and missing values."""
    import torchcpm

    random = np.random.default_rng(0)
    X = random.normal(size=(500, 5))
    Y = np.exp(0.4 * X @ random.normal(size=(5, 1000)) + random.logistic(size=(500, 1000)))
    Y[random.random(Y.shape) < 0.05] = np.nan
    limits = np.nanquantile(Y, 0.1, axis=0)
    for _ in range(3):
        start = time.perf_counter()
        for y, limit in zip(Y.T, limits, strict=True):
            torchcpm.fit(X[~np.isnan(y)], y[~np.isnan(y)], bounds=(limit, None))
        middle = time.perf_counter()
        torchcpm.fit_many(X, Y, bounds=(limits, None))
        print(f"a loop {middle - start:.2f} s, fit_many {time.perf_counter() - middle:.2f} s")


def compare(jobs: list[str], folders: list[str], rounds: int, csv: str) -> None:
    for job in jobs:
        times: list[list[float]] = [[] for _ in folders]
        for _ in range(rounds):
            for own, folder in zip(times, folders, strict=True):
                command = [sys.executable, __file__, "--time", job, csv]
                own.append(
                    float(
                        subprocess.check_output(command, env={**os.environ, "PYTHONPATH": folder})
                    )
                )
        spans = [
            f"{statistics.median(own):.3g} s ({min(own):.3g} to {max(own):.3g})" for own in times
        ]
        print(f"{job}:", " against ".join(spans), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", nargs=1, default=[], metavar="FOLDER")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=[*JOBS, "many"], default=[*JOBS, "many"])
    parser.add_argument("--time", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.time:
        sys.exit(print(seconds(*options.time)))
    with tempfile.TemporaryDirectory() as scratch:
        if "csv" in options.only:
            table().to_csv(f"{scratch}/table.csv", index=False, float_format="%.8g")
        checkouts = [str(Path(__file__).parents[1]), *options.against]
        compare(
            [job for job in JOBS if job in options.only],
            checkouts,
            options.rounds,
            f"{scratch}/table.csv",
        )
    if "many" in options.only:
        many_outcomes()
