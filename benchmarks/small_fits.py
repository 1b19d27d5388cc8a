"""Time small fits: singly, in turns with another checkout; and by fit_many, beside a loop.

python benchmarks/small_fits.py [--against FOLDER] [--only single many] [--rounds 20]

Times are the least of many, in CPU time on one thread, and include standard errors.
"""

import argparse
import multiprocessing
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

# Rows, predictors, levels (None for all distinct) and the link.
Case = tuple[int, int, int | None, str]
SINGLE: list[Case] = [
    (1000, 10, None, "logit"),
    (1000, 10, 5, "logit"),
    (1000, 10, None, "probit"),
    (300, 3, None, "logit"),
    (300, 3, 5, "logit"),
    (10_000, 10, None, "logit"),
    (200_000, 10, None, "logit"),
]
MANY: list[Case] = [(300, p, levels, "logit") for p in (1, 3, 5, 10) for levels in (None, 5)]
MANY += [(300, 3, None, "probit")]
FITS, LOOPED = 1000, 50


def simulate(m: int, n: int, p: int, levels: int | None) -> tuple[np.ndarray, np.ndarray]:
    """X (m, n, p) and Y (n, m), where eta has a variance near 1."""
    random = np.random.default_rng(0)
    X = random.normal(size=(m, n, p))
    Y = np.exp(X @ np.linspace(1, -1, p) * np.sqrt(min(1, 3 / p)) + random.logistic(size=(m, n))).T
    return X, np.digitize(Y, np.quantile(Y, np.arange(1, levels) / levels)) if levels else Y


def seconds(work: Callable[[], Any]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def use_checkout(folder: str) -> None:
    sys.path.insert(0, folder)
    import torch

    torch.set_num_threads(1)


def single_fit(n: int, p: int, levels: int | None, link: str) -> list[float]:
    """For some samples, since the number of steps varies between them."""
    import torchcpm

    X, Y = simulate(8 if n <= 1000 else 2, n, p, levels)
    samples = zip(X, np.ascontiguousarray(Y.T), strict=True)
    return [seconds(lambda x=x, y=y: torchcpm.fit(x, y, link).se) for x, y in samples]


def described(n: int, p: int, levels: int | None, link: str) -> str:
    return f"{n:,} x {p}, {levels or 'distinct'} levels, {link}"


def single(folders: list[str], rounds: int) -> None:
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        pools = [stack.enter_context(context.Pool(1, use_checkout, [each])) for each in folders]
        for case in SINGLE:
            count = rounds * (3 if case[0] <= 10_000 else 1)
            times = [[pool.apply(single_fit, case) for pool in pools] for _ in range(count)]
            own, *others = 1e3 * np.min(times, 0).mean(1)
            against = "".join(f"; against {each:.2f} ms, {each / own:.2f} times" for each in others)
            print(f"{described(*case)}: {own:.2f} ms{against}", flush=True)


def many_fits(n: int, p: int, levels: int | None, link: str, rounds: int) -> str:
    import torchcpm

    X, Y = simulate(FITS, n, p, levels)
    shared, candidates, y = X[0, :, 1:], X[:, :, 0].T, Y[:, 0]
    tasks = [
        lambda: [torchcpm.fit(X[i], Y[:, i], link).se for i in range(LOOPED)],
        lambda: torchcpm.fit_many(X, Y, link).se,
        lambda: torchcpm.fit_many(shared, y, link, candidates=candidates).se,
    ]
    times = [[seconds(task) for task in tasks] for _ in range(rounds)]
    loop, designs, scan = 1e3 * np.min(times, 0) / [LOOPED, FITS, FITS]
    return (
        f"a loop {loop:.2f} ms a fit; designs {designs:.3f} ms, {loop / designs:.1f} times; "
        f"a scan {scan:.3f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", nargs=1, default=[], metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=["single", "many"], default=["single", "many"])
    parser.add_argument("--rounds", type=int, default=20)
    options = parser.parse_args()
    here = str(Path(__file__).parents[1])
    if "single" in options.only:
        single([here, *options.against], options.rounds)
    if "many" in options.only:
        use_checkout(here)
        for case in MANY:
            print(f"{described(*case)}: {many_fits(*case, 1 + options.rounds // 5)}", flush=True)


if __name__ == "__main__":
    main()
