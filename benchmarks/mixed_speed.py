"""Time and memory of fits with random effects, beside the plain fit and ordinal::clmm.

python benchmarks/mixed_speed.py [--device cuda] [--quick]
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd
import torch
from peers import fit_peer
from speed import in_new_process, peak_gigabytes, timed, timed_in_turns
from torch import Tensor

import torchcpm


def simulate(n: int, device: str, levels: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """Five predictors, and groups of five whose intercepts have a standard deviation of 1."""
    random, groups = np.random.default_rng(0), np.arange(n) // 5
    X = random.normal(size=(n, 5))
    y = np.exp(
        X @ np.linspace(-0.8, 0.8, 5) + random.normal(size=n)[groups] + random.logistic(size=n)
    )
    if levels:
        y = np.digitize(y, np.quantile(y, np.arange(1, levels) / levels))
    X, y, groups = (torch.from_numpy(each).to(device) for each in (X, y, groups))
    return X, y, groups


def beside_clmm(n: int, device: str) -> dict[str, Any]:
    X, y, groups = simulate(n, device, 5)
    fit = torchcpm.fit(X, y, groups=groups)
    row: dict[str, Any] = {
        "seconds": timed(lambda: torchcpm.fit(X, y, groups=groups).se, 5, device)
    }
    peer = fit_peer("clm mixed", torch.column_stack([X, groups]).cpu().numpy(), y.cpu().numpy(), 1)
    if isinstance(peer, str):
        return {**row, "no clmm": peer}
    gaps = np.r_[peer.beta - fit.beta.cpu().numpy(), peer.se - fit.se.cpu().numpy()]
    return {**row, f"clmm {peer.version} seconds": peer.seconds, "differs by": np.abs(gaps).max()}


def distinct(n: int, device: str) -> dict[str, Any]:
    X, y, groups = simulate(n, device)
    tasks = {
        "plain seconds": lambda: torchcpm.fit(X, y).se,
        "seconds": lambda: torchcpm.fit(X, y, groups=groups).se,
    }
    row, fit = timed_in_turns(tasks, 1, device), torchcpm.fit(X, y, groups=groups)
    row["GB"], started = peak_gigabytes(), time.perf_counter()
    fit.quantile(X[:2])
    return {
        **row,
        "first interval seconds": time.perf_counter() - started,
        "GB after": peak_gigabytes(),
    }


def crossed(n: int, first: int, second: int, device: str) -> dict[str, Any]:
    random = np.random.default_rng(0)
    a, b, x = random.integers(first, size=n), random.integers(second, size=n), random.normal(size=n)
    latent = x + random.normal(size=first)[a] + random.normal(size=second)[b]
    y = np.digitize(latent + random.logistic(size=n), [-2, -0.5, 0.5, 2])
    data, started = pd.DataFrame({"y": y, "x": x, "a": a, "b": b}), time.perf_counter()
    torchcpm.fit_formula("y ~ x + (1 | a) + (1 | b)", data, device=device)
    return {"seconds": time.perf_counter() - started, "GB": peak_gigabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows and groups")
    options = parser.parse_args()
    cases: list[tuple[Any, ...]] = [(beside_clmm, 10_000), (distinct, 200_000), (distinct, 10**6)]
    for case, *sizes in [*cases, (crossed, 20_000, 2000, 100), (crossed, 50_000, 5000, 1000)]:
        sizes = [size // 10 if options.quick else size for size in sizes]
        row = in_new_process(case, *sizes, options.device)
        shown = (f"{k} {v if isinstance(v, str) else format(v, '.3g')}" for k, v in row.items())
        print(f"{case.__name__} {sizes}: {', '.join(shown)}", flush=True)


if __name__ == "__main__":
    main()
