"""Time and memory of fits, predictions and the loss, beside whichever peers are installed.

python benchmarks/speed.py [--device cuda] [--quick] [--plot scaling.png]
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from peers import MOST_LEVELS, fit_peer
from torch import Tensor, nn

import torchcpm
from torchcpm.links import LINKS

Row = dict[str, Any]


def timed(work: Callable[[], Any], repeats: int, device: str) -> float:
    """The median seconds, after one run to warm up."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        if device.startswith("cuda"):
            torch.cuda.synchronize()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def timed_in_turns(tasks: dict[str, Callable[[], Any]], rounds: int, device: str) -> Row:
    """Each task's median seconds. They take turns, so that a slow spell hits all alike."""
    times = [{name: timed(task, 1, device) for name, task in tasks.items()} for _ in range(rounds)]
    return pd.DataFrame(times).median().to_dict()


def simulate(n: int, p: int, device: str, levels: int | None = None) -> tuple[Tensor, Tensor]:
    """Normal predictors, eta with variance near 1, logistic errors and a skewed outcome."""
    random = np.random.default_rng(0)
    X = random.normal(size=(n, p))
    y = np.exp(X @ np.linspace(-1, 1, p) * np.sqrt(3 / p) + random.logistic(size=n))
    if levels:
        y = np.digitize(y, np.quantile(y, np.arange(1, levels) / levels))
    return torch.from_numpy(X).to(device), torch.from_numpy(y).to(device)


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def fit_case(n: int, p: int, levels: int | None, device: str) -> Row:
    X, y = simulate(n, p, device, levels)
    repeats = 15 if n <= 10**4 else 5 if n <= 10**5 else 3
    fit = torchcpm.fit(X, y)
    row = {"n": n, "p": p, "levels": levels or n, "GB": peak_gigabytes()}
    beta, se = fit.beta.cpu().numpy(), fit.se.cpu().numpy()
    del fit
    links = list(LINKS) if n <= 10**6 else ["logit"]
    tasks = {link: lambda link=link: torchcpm.fit(X, y, link).se for link in links}
    times = timed_in_turns(tasks, repeats, device)
    row["seconds"] = seconds = times["logit"]
    row.update({f"{link} x logit": times[link] / seconds for link in links[1:]})
    if n <= 10**5:
        row["L-BFGS evaluations"] = torchcpm.fit(X, y, solver="lbfgs").iterations
    for name in MOST_LEVELS:
        peer = fit_peer(name, X.cpu().numpy(), y.cpu().numpy(), 1 if n > 10**5 else repeats // 2)
        if isinstance(peer, str):
            print(f"{n:,} x {p}: no {name}: {peer}", flush=True)
            continue
        gaps = np.r_[peer.beta - beta, peer.se - se]
        row[f"{name} {peer.version} seconds"] = peer.seconds
        row[f"x faster than {name}"] = peer.seconds / seconds
        row[f"{name} differs by"] = np.abs(gaps).max()
        if row[f"{name} differs by"] > 1e-3:
            print(f"{n:,} x {p}: {name} DISAGREES", flush=True)
    return row


def inference(n: int, device: str) -> Row:
    X, y = simulate(n, 10, device)
    fit, few = torchcpm.fit(X, y), X[:1000]
    blur = torch.rand(2, n // 10, dtype=X.dtype, generator=torch.Generator().manual_seed(0)).to(X)
    intervals = torchcpm.Censored(y[: n // 10].log() - blur[0], y[: n // 10].log() + blur[1])
    tasks = {
        "fit, then errors for all of A": lambda: torchcpm.fit(X, y).transformation(),
        "medians, all rows": lambda: fit.quantile(X, 0.5, level=None),
        "exceedance, all rows": lambda: fit.exceedance(X, 2.0, level=None),
        "means, all rows": lambda: fit.mean(X, level=None),
        "CRPS, all rows": torch.no_grad()(lambda: fit.head(X @ fit.beta).crps(y)),
        "medians with intervals, 1,000 rows": lambda: fit.quantile(few, 0.5),
        "exceedance with intervals, 1,000 rows": lambda: fit.exceedance(few, 2.0),
        "means with intervals, 1,000 rows": lambda: fit.mean(few),
        "simultaneous band for A": lambda: fit.transformation(simultaneous=True),
        "fit to n / 10 interval-censored rows": lambda: torchcpm.fit(X[: n // 10], intervals),
    }
    return {
        **{name: timed(task, 3, device) for name, task in tasks.items()},
        "GB": peak_gigabytes(),
    }


def loss_costs(levels: int, device: str) -> Row:
    """Forward and backward at batch 256. The two take turns, so that noise hits both alike."""
    layers = [part for width in (10, 128, 128) for part in (nn.Linear(width, 128), nn.SiLU())]
    net, x = nn.Sequential(*layers, nn.Linear(128, 1)).to(device), torch.randn(256, 10).to(device)
    outcomes = simulate(levels, 2, device)[1]
    y, eta = outcomes[torch.randint(levels, (256,))].float(), net(x).detach().requires_grad_()

    def seconds(module: nn.Module, loss: Callable[[], Tensor]) -> float:
        return timed(lambda: (module.zero_grad(), loss().backward()), 30, device)

    row: Row = {"levels": levels, "MLP microseconds": 1e6 * seconds(net, lambda: net(x).sum())}
    for link in LINKS:
        head = torchcpm.CPMHead.from_outcomes(outcomes, link)
        loss = partial(head.nll, eta, y)
        ratios = [seconds(head, loss) / seconds(net, lambda: net(x).sum()) for _ in range(9)]
        row[f"{link} x MLP"] = statistics.median(ratios)
    return row


def in_new_process(function: Callable[..., Row], *arguments: Any) -> Row:
    """So that each peak of memory is the case's own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def plot_scaling(fits: pd.DataFrame, path: str) -> None:
    from matplotlib import pyplot

    distinct = fits[(fits["p"] == 10) & (fits["levels"] == fits["n"])]
    ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
    for name, seconds in distinct.dropna(axis=1, how="all").filter(like="seconds").items():
        ax.loglog(distinct["n"], seconds, "o-", label=name.removesuffix("seconds") or "torchcpm")
    ax.set(
        xlabel="Rows, all outcomes distinct; 10 predictors", ylabel="Seconds, with standard errors"
    )
    ax.grid(alpha=0.3)
    ax.legend()
    ax.figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true", help="stop at 10,000 rows")
    parser.add_argument("--plot", metavar="PNG", help="draw the scaling plot")
    options = parser.parse_args()
    device, middle = options.device, 10**4 if options.quick else 10**5
    print(f"torchcpm {torchcpm.__version__}, torch {torch.__version__}", end=", ")
    print(f"{device}, {torch.get_num_threads()} threads")
    cases = [(10**power, 10, None) for power in range(3, 5 if options.quick else 8)]
    cases += [(middle, 50, None), (middle, 10, 5)]
    fits = pd.DataFrame([in_new_process(fit_case, *case, device) for case in cases])
    show = {"float_format": "{:.3g}".format, "na_rep": ""}
    print(fits.set_index(["n", "p", "levels"]).T.to_string(**show), flush=True)
    print(f"\nSeconds at n = K = {middle:,}")
    print(pd.Series(in_new_process(inference, middle, device)).to_string(**show), end="\n\n")
    losses = pd.DataFrame([loss_costs(levels, device) for levels in (10, 1000, 100_000)])
    print(losses.to_string(index=False, **show))
    if options.plot:
        plot_scaling(fits, options.plot)


if __name__ == "__main__":
    main()
