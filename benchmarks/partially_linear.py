"""Bias and coverage of fit_partially_linear, beside a linear adjustment for z.

python benchmarks/partially_linear.py [--replicates 200] [--only DESIGN ...]
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from tqdm.auto import trange

import torchcpm

ROWS, BETA = 2000, 0.5
Random = np.random.Generator
# x, z, y, and any further arguments of the fit.
Study = tuple[np.ndarray, np.ndarray, Any, dict[str, Any]]


def continuous(random: Random) -> Study:
    z = random.normal(size=(ROWS, 4))
    wave = np.sin(1.5 * z[:, 0])
    x = wave + (z[:, 1] ** 2 - 1) / 2 + 0.8 * random.normal(size=ROWS)
    g = 1.2 * wave + 0.6 * z[:, 1] ** 2 + 0.5 * z[:, 2] * z[:, 3]
    return x, z, np.exp(BETA * x + g + random.logistic(size=ROWS)), {}


def binary_x(random: Random) -> Study:
    z = random.normal(size=(ROWS, 6))
    shared = np.abs(z[:, 0]) - 0.8 + 0.7 * z[:, 1] * z[:, 2]
    x = (random.random(ROWS) < expit(1.2 * shared + 0.5 * z[:, 3])).astype(float)
    g = 1.2 * shared + np.tanh(2 * z[:, 3]) + 0.5 * z[:, 4]
    return x, z, BETA * x + g + random.logistic(size=ROWS), {}


def censored(random: Random) -> Study:
    """Proportional hazards. About half the times are censored, more often where x is high."""
    z = random.uniform(-2, 2, (ROWS, 5))
    shared = np.cos(2 * z[:, 0]) + 0.4 * z[:, 1] * z[:, 2]
    x = 0.8 * shared + 0.3 * z[:, 3] + random.normal(size=ROWS)
    time = np.exp(BETA * x + 0.8 * shared - 0.3 * z[:, 3] ** 2) * random.exponential(size=ROWS)
    end = np.exp(-0.3 * x - 0.5) * random.exponential(size=ROWS)
    return x, z, torchcpm.Censored.from_events(time.clip(max=end), time <= end), {"link": "cloglog"}


def five_levels(random: Random) -> Study:
    """Probit, with skewed and binary z."""
    z = np.c_[random.lognormal(size=(ROWS, 2)), random.integers(0, 2, (ROWS, 3))]
    shared = np.log(z[:, 0]) * (2 * z[:, 2] - 1) + (z[:, 1] > 1)
    x = 0.6 * shared + 0.5 * z[:, 3] + random.normal(size=ROWS)
    latent = BETA * x + 0.7 * shared + 0.5 * z[:, 4] + random.normal(size=ROWS)
    return x, z, np.digitize(latent, [-0.5, 0.5, 1.5, 2.8]), {"link": "probit"}


def linear(random: Random) -> Study:
    """Twenty weak confounders, for which the linear adjustment is right."""
    z = random.normal(size=(ROWS, 20))
    x = 0.2 * z.sum(1) + random.normal(size=ROWS)
    return x, z, BETA * x + 0.25 * z.sum(1) + random.logistic(size=ROWS), {}


DESIGNS: list[Callable[[Random], Study]] = [continuous, binary_x, censored, five_levels, linear]


def replicate(design: Callable[[Random], Study], seed: int) -> dict[tuple[str, str], float]:
    x, z, y, options = design(np.random.default_rng(seed))
    start = time.perf_counter()
    fits = {"network": torchcpm.fit_partially_linear(x, z, y, seed=seed, **options)}
    result = {("network", "seconds"): time.perf_counter() - start}
    for name, fit in {**fits, "linear": torchcpm.fit(np.c_[x, z], y, **options)}.items():
        line = fit.coef_table().iloc[0]
        result[name, "error"], result[name, "se"] = line["estimate"] - BETA, line["se"]
        result[name, "covers"] = float(line["lower"] <= BETA <= line["upper"])
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=[design.__name__ for design in DESIGNS])
    options = parser.parse_args()
    torch.set_num_threads(1)
    for design in (d for d in DESIGNS if not options.only or d.__name__ in options.only):
        lines = [replicate(design, seed) for seed in trange(options.replicates, leave=False)]
        table = pd.DataFrame(lines).agg(["mean", "std"]).T
        print(design.__name__, table.round(4).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
