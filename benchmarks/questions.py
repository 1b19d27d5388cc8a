"""How the time of each question to a fit grows when the rows, all distinct, grow tenfold.

python benchmarks/questions.py [--rows 2000] [--models scale ...] [--only mean ...]

A ratio near 10 is linear, and one near 100 is quadratic. Times are the CPU's.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from speed import peak_gigabytes

import torchcpm

MODELS: dict[str, dict[str, Any]] = {
    "plain": {},
    "scale": {"scale": "a + b"},
    "clusters": {"cluster": "id"},
    "strata": {"strata": "site"},
    "binned": {"max_levels": 200, "scale": "a"},
    "varying": {"max_levels": 10, "varying": "a"},
    "mixed": {"terms": " + (1 | id)"},
}
# A question that is slower than this with few rows is not asked of many.
PATIENCE = 1.0


def table(n: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(n, 5)), columns=list("abcde"))
    error = random.logistic(size=n) * np.exp(0.3 * data["a"])
    error += random.normal(size=n // 5).repeat(5)
    y = np.exp((data.to_numpy() @ np.linspace(-0.5, 0.5, 5) + error) / 3)
    return data.assign(y=y, id=np.arange(n) // 5, site=np.arange(n) % 4)


def questions(fit: torchcpm.Fit, data: pd.DataFrame) -> dict[str, Callable[[], Any]]:
    y, some = torch.tensor(data["y"].to_numpy()), data[::20]
    pair = some, some.assign(b=0.0)
    return {
        "summary": fit.summary,
        "transformation": fit.transformation,
        "band": lambda: fit.cdf(data[:1], np.linspace(0.5, 2, 50), simultaneous=True),
        "cdf": lambda: fit.cdf(data, 1.0),
        "quantile": lambda: fit.quantile(data),
        "mean": lambda: fit.mean(data),
        "mean, no interval": lambda: fit.mean(data, None),
        "trimmed mean": lambda: fit.trimmed_mean(data, (None, None)),
        "restricted mean": lambda: fit.restricted_mean(data, 2.0),
        "distribution's mean": lambda: fit.distribution(data).mean,
        "distribution's variance": lambda: fit.distribution(data).variance,
        "distribution's CRPS": lambda: fit.distribution(data).crps(y),
        "distribution's sample": lambda: fit.distribution(data).sample(),
        "contrast of medians, 5% of rows": lambda: fit.contrast(*pair, "quantile", 0.5),
        "contrast of means, 5% of rows": lambda: fit.contrast(*pair, "mean"),
        "average mean": fit.average,
        "average median": lambda: fit.average("quantile", 0.5),
        "average contrast": lambda: fit.average_contrast({"b": 1}, {"b": 0}),
        "effects": fit.effects,
        "anova by likelihood": lambda: fit.anova("lr"),
        "profile interval": lambda: fit.profile_intervals(["b"]),
        "residuals": fit.residuals,
        "compare links": fit.compare_links,
        "parallel slopes": fit.parallel_slopes,
        "validate": lambda: fit.validate(5, progress=False),
    }


def seconds(n: int, model: str, names: list[str] | None) -> dict[str, float]:
    """Without the questions that the model refuses."""
    data, options, found = table(n), dict(MODELS[model]), {}
    fit = torchcpm.fit_formula("y ~ a + b + c + d + e" + options.pop("terms", ""), data, **options)
    for name, ask in questions(fit, data).items():
        if names is None or name in names:
            started = time.process_time()
            try:
                ask()
            except ValueError:
                continue
            found[name] = time.process_time() - started
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["plain", "scale"])
    parser.add_argument("--only", nargs="+", metavar="QUESTION")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for model in options.models:
        seconds(200, model, options.only)
        few = pd.Series(seconds(options.rows, model, options.only))
        many = pd.Series(seconds(10 * options.rows, model, list(few.index[few < PATIENCE])))
        times = pd.DataFrame({options.rows: few, 10 * options.rows: many, "ratio": many / few})
        print(f"{model}, with a peak of {peak_gigabytes():.1f} GB so far")
        print(times.loc[few.index].to_string(float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    main()
