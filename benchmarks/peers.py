"""Run the other implementations that are installed."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

# clm and statsmodels work with a dense matrix over the levels.
MOST_LEVELS = {"orm": 10**6, "clm": 1000, "statsmodels": 10}


class PeerFit(NamedTuple):
    version: str
    seconds: float
    beta: np.ndarray
    se: np.ndarray


def fit_peer(name: str, X: np.ndarray, y: np.ndarray, repeats: int) -> PeerFit | str:
    """The peer's logit fit with standard errors, or why there is none."""
    # Ranks, because orm rounds outcomes to seven decimals.
    levels, ranks = np.unique(y, return_inverse=True)
    if len(levels) > MOST_LEVELS[name.split()[0]]:
        return "too many levels"
    return _statsmodels(X, ranks) if name == "statsmodels" else _r(name, X, ranks, repeats)


def _r(name: str, X: np.ndarray, ranks: np.ndarray, repeats: int) -> PeerFit | str:
    if shutil.which("Rscript") is None:
        return "R is not installed"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        np.c_[ranks, X].T.tofile(path)
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", script, name, path, *map(str, (*X.shape, repeats))]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        return " ".join(done.stderr.replace("Execution halted", "").split())
    version, seconds, beta, se = done.stdout.splitlines()[-4:]
    return PeerFit(
        version, float(seconds), np.array(beta.split(), float), np.array(se.split(), float)
    )


def _statsmodels(X: np.ndarray, ranks: np.ndarray) -> PeerFit | str:
    if importlib.util.find_spec("statsmodels") is None:
        return "not installed"
    import statsmodels
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    started, p = time.perf_counter(), X.shape[1]
    fit = OrderedModel(ranks, X, distr="logit").fit(method="bfgs", disp=False)
    beta, se = fit.params[:p], fit.bse[:p]
    return PeerFit(statsmodels.__version__, time.perf_counter() - started, beta, se)
