"""Simulated coverage of 95% intervals under survey designs, and after multiple imputation.

python benchmarks/study_coverage.py [--replicates 1000]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.special import ndtr
from tqdm.auto import trange

import torchcpm

Random = np.random.Generator
Answers = dict[str, pd.DataFrame]
STRATA, PSUS, PEOPLE = 15, 60, 150
BOUNDS = (0.3, None)
TREATED, UNTREATED = {"arm": 1}, {"arm": 0}
# The indicators of a factor that has no effect.
NOISE = ["b", "c", "d"]
NEW = {"x": [0.5], "arm": 1, **dict.fromkeys(NOISE, 0)}
EACH_CATEGORY = pd.DataFrame(np.eye(3), columns=NOISE).assign(x=0.5, arm=1)


def answers(fit: Any, level: float | None = 0.95) -> Answers:
    return {
        "coefficient": fit.coef_table()[:1],
        "conditional probability": fit.exceedance(NEW, 2, level),
        "conditional median": fit.quantile(NEW, 0.5, level),
        "population share": fit.average("exceedance", 2),
        "population median": fit.average("median"),
        "risk difference": fit.average_contrast(TREATED, UNTREATED, "exceedance", 2),
        "average slope": fit.average_slope("x", "exceedance", 2),
    }


def covered(fit: Any, truth: dict[str, float]) -> dict[str, bool]:
    found = {
        name: table["lower"].item() <= truth[name] <= table["upper"].item()
        for name, table in answers(fit).items()
    }
    return found | {"null factor not rejected": fit.contrast_test(EACH_CATEGORY, NEW)["p"] > 0.05}


def with_noise(random: Random, rows: pd.DataFrame) -> pd.DataFrame:
    category = random.integers(0, 4, len(rows))
    return rows.assign(**{name: 1.0 * (category == i) for i, name in enumerate(NOISE)})


@cache
def population() -> pd.DataFrame:
    """Strata and PSUs differ in the outcome and in x. The domain is absent from 30% of PSUs."""
    random, psu = np.random.default_rng(1), np.arange(STRATA * PSUS).repeat(PEOPLE)
    n, stratum = len(psu), psu // PSUS
    people = pd.DataFrame({"stratum": stratum, "psu": psu % PSUS, "arm": random.integers(0, 2, n)})
    people["x"] = random.normal(size=n) + 0.3 * random.normal(size=n)[psu]
    latent = 0.5 * people["x"] + 0.4 * people["arm"] + np.linspace(-0.5, 0.5, STRATA)[stratum]
    people["y"] = np.exp(latent + 0.3 * random.normal(size=n)[psu] + random.normal(size=n))
    people["domain"] = (random.random(n)[psu] < 0.7) & (random.random(n) < 0.5)
    # Those with high outcomes are twice as likely to be drawn, so the weights matter.
    people["chance"] = np.where(people["y"] > 2, 0.4, 0.2)
    return people


@cache
def census(in_domain: bool) -> dict[str, float]:
    rows = population()[population()["domain"] | (not in_domain)]
    fit = torchcpm.fit(rows[["x", "arm"]], rows["y"], "probit", BOUNDS)
    return {name: table["estimate"].item() for name, table in answers(fit, None).items()}


def survey_sample(random: Random) -> pd.DataFrame:
    """Two PSUs from each stratum, and about 1,200 people."""
    drawn = np.stack([random.choice(PSUS, 2, replace=False) for _ in range(STRATA)])
    first = (np.arange(STRATA)[:, None] * PSUS + drawn).ravel() * PEOPLE
    rows = population().iloc[(first[:, None] + np.arange(PEOPLE)).ravel()]
    rows = rows.assign(half=np.tile([0, 1], STRATA).repeat(PEOPLE), weight=1 / rows["chance"])
    rows = rows[random.random(len(rows)) < rows["chance"]]
    return with_noise(random, rows)


def survey_fit(rows: pd.DataFrame, **design: Any) -> torchcpm.Fit:
    survey = torchcpm.Survey(weights=rows["weight"], **design)
    return torchcpm.fit(rows[list(NEW)], rows["y"], "probit", BOUNDS, survey=survey)


def strata_and_psus(random: Random) -> dict[str, bool]:
    rows = survey_sample(random)
    return covered(survey_fit(rows, psu=rows["psu"], strata=rows["stratum"]), census(False))


def domain(random: Random) -> dict[str, bool]:
    rows = survey_sample(random)
    fit = survey_fit(rows, psu=rows["psu"], strata=rows["stratum"], domain=rows["domain"])
    return covered(fit, census(True))


def replicate_weights(random: Random) -> dict[str, bool]:
    """Fay's 16 half-samples, with rho = 0.3."""
    rows = survey_sample(random)
    signs = hadamard(16)[1:][rows["stratum"]] * (2 * rows["half"].to_numpy() - 1)[:, None]
    replicates = rows["weight"].to_numpy()[:, None] * (1 + 0.7 * signs)
    fit = survey_fit(rows, replicates=replicates, replicate_scale=1 / (16 * 0.7**2))
    return covered(fit, census(False))


def drawn_from_regression(random: Random, X: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fill the NaN with draws from a normal linear model's posterior predictive distribution."""
    seen = ~np.isnan(values)
    inverse = np.linalg.inv(X[seen].T @ X[seen])
    centre = inverse @ X[seen].T @ values[seen]
    squares = np.square(values[seen] - X[seen] @ centre).sum()
    variance = squares / random.chisquare(seen.sum() - len(centre))
    mean = X @ random.multivariate_normal(centre, variance * inverse)
    return np.where(seen, values, random.normal(mean, np.sqrt(variance)))


@cache
def normal_truth() -> dict[str, float]:
    """For log y = x / 2 + 0.4 arm + N(0, 1), with a standard normal x."""
    sd = np.sqrt(1.25)
    z = (np.array([0, 0.4]) - np.log(2)) / sd
    return {
        "coefficient": 0.5,
        "conditional probability": ndtr(0.65 - np.log(2)),
        "conditional median": np.exp(0.65),
        "population share": ndtr(z).mean(),
        "population median": np.exp(0.2),
        "risk difference": ndtr(z[1]) - ndtr(z[0]),
        "average slope": 0.5 / sd * np.exp(-(z**2) / 2).mean() / np.sqrt(2 * np.pi),
    }


def imputed(random: Random, gaps_in: str, n: int = 400, count: int = 5) -> dict[str, bool]:
    """About 30% of x or of y is missing, more often where the other is high."""
    rows = pd.DataFrame({"x": random.normal(size=n), "arm": random.integers(0, 2, n)})
    rows = with_noise(random, rows)
    rows["y"] = 0.5 * rows["x"] + 0.4 * rows["arm"] + random.normal(size=n)
    other = rows["y" if gaps_in == "x" else "x"]
    values = rows[gaps_in].mask(random.random(n) < ndtr(0.6 * other - 0.65)).to_numpy()
    X = np.c_[np.ones(n), rows[["arm", *NOISE]], other]
    fits = []
    for _ in range(count):
        filled = rows.assign(**{gaps_in: drawn_from_regression(random, X, values)})
        fits.append(torchcpm.fit(filled[list(NEW)], np.exp(filled["y"]), "probit", BOUNDS))
    return covered(torchcpm.PooledFit(fits), normal_truth())


def imputed_predictor(random: Random) -> dict[str, bool]:
    return imputed(random, "x")


def imputed_outcome(random: Random) -> dict[str, bool]:
    return imputed(random, "y")


STUDIES: list[Callable[[Random], dict[str, bool]]] = [
    strata_and_psus,
    domain,
    replicate_weights,
    imputed_predictor,
    imputed_outcome,
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=[study.__name__ for study in STUDIES])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Too few PSUs")
    for study in (s for s in STUDIES if not options.only or s.__name__ in options.only):
        random = np.random.default_rng(0)
        results = pd.DataFrame([study(random) for _ in trange(options.replicates, leave=False)])
        print(study.__name__, results.agg(["mean", "sem"]).T.round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main()
