"""Time fit_path against glmnet's Cox path, in turns, on one thread and in CPU seconds.

    OMP_NUM_THREADS=1 python benchmarks/path_speed.py

Each side fits 100 lambdas down to the same share of its own greatest, with no cross-validation.
The outcomes are all distinct. It needs R with glmnet, and takes about a minute.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchcpm

# Rows, columns, and the least lambda over the greatest.
SIZES = [(100, 4_000, 0.05), (500, 5_000, 0.05), (10_000, 500, 0.005)]


def simulate(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Independent normal columns, of which ten matter."""
    random = np.random.default_rng(1)
    X = random.normal(size=(rows, columns))
    return X, np.exp(X[:, :10] @ np.tile([0.7, -0.7], 5) + random.logistic(size=rows))


def time_torchcpm(X: np.ndarray, y: np.ndarray, ratio: float, link: str) -> tuple[float, int]:
    """The lambdas are passed as values, so that the path does not stop early."""
    greatest = torchcpm.fit_path(X, y, link, lambdas=1, folds=None).lambdas.item()
    started = time.process_time()
    path = torchcpm.fit_path(X, y, link, lambdas=greatest * np.geomspace(1, ratio, 100), folds=None)
    return time.process_time() - started, int(path.table()["nonzero"].max())


def time_glmnet(file: Path, rows: int, columns: int, ratio: float) -> list[str]:
    command = ["Rscript", Path(__file__).with_suffix(".R"), file, *map(str, (rows, columns, ratio))]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=one_thread)
    return done.stdout.split()


def compare(rows: int, columns: int, ratio: float, link: str, repeats: int) -> dict[str, object]:
    X, y = simulate(rows, columns)
    ours, theirs = [], []
    with tempfile.TemporaryDirectory() as folder:
        np.c_[y, X].T.tofile(file := Path(folder) / "data")
        for _ in range(repeats):
            seconds, selected = time_torchcpm(X, y, ratio, link)
            ours.append(seconds)
            version, used, lambdas, their_selected = time_glmnet(file, rows, columns, ratio)
            theirs.append(float(used))
    return {
        "size": f"{rows:,} x {columns:,}",
        "fit_path": statistics.median(ours),
        f"glmnet {version}": statistics.median(theirs),
        "ratio": statistics.median(ours) / statistics.median(theirs),
        "selected": selected,
        "glmnet's selected": their_selected,
        "glmnet's lambdas": lambdas,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--link", default="logit")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if shutil.which("Rscript") is None:
        raise SystemExit("This needs R, with glmnet.")
    torch.set_num_threads(1)
    table = pd.DataFrame([compare(*size, options.link, options.repeats) for size in SIZES])
    print(table.round(2).to_string(index=False))
