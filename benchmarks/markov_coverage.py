"""How often a Markov chain's 95% intervals hold the truth, in simulated trials of 300 patients.

python benchmarks/markov_coverage.py [--studies 1000] [--designs daily uneven ...]
"""

import argparse
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import torchcpm

PATIENTS, SITES = 300, 20
CUTPOINTS = np.array([-2.6, -0.9, 0.9, 3.4])
STARTS, START_SHARES = [2, 3, 4], [0.3, 0.4, 0.3]
WELL, DEAD = [1, 2], 5
ONE_PATIENT = pd.DataFrame({"age": [0.5], "arm": 1, "previous": 3})


class Design(NamedTuple):
    """``drift`` is what each day adds to the cutpoints, and ``site_share`` is of age's variance."""

    times: list[int]
    formula: str
    options: dict[str, Any]
    drift: tuple[float, ...] = (0, 0, 0, 0)
    site_share: float = 0.0


DAILY, UNEVEN = [1, 2, 3, 4, 5, 6], [1, 2, 4, 7, 10, 14]
PLAIN = "y ~ C(previous) + age + day * arm"
DESIGNS = {
    "daily": Design(DAILY, PLAIN, {}),
    "uneven": Design(
        UNEVEN, "y ~ previous * np.log(gap) + age + day * arm", {"link": "probit", "cluster": "id"}
    ),
    "nominal": Design(
        DAILY,
        "y ~ C(previous) + age + arm + arm:day",
        {"nominal": "day"},
        drift=(0.1, 0.05, 0, 0.1),
    ),
    "jackknife": Design(DAILY, PLAIN, {"cluster": "site", "jackknife": True}, site_share=0.3),
    "survey": Design(
        DAILY, PLAIN, {"survey": torchcpm.Survey(weights="weight", psu="site")}, site_share=0.3
    ),
}


def transition(design: Design, previous: Any, age: Any, arm: Any, visit: int) -> np.ndarray:
    """The true probabilities (n, 5) of the next state."""
    day, gap = design.times[visit], np.diff([0, *design.times])[visit]
    eta = (1.3 - 0.2 * np.log(gap)) * (previous - 3) + 0.5 * age - (0.05 + 0.06 * arm) * day
    z = CUTPOINTS + np.array(design.drift) * day - eta[:, None]
    cdf = stats.norm.cdf(z / 1.7) if "link" in design.options else stats.logistic.cdf(z)
    masses = np.diff(cdf, prepend=0, append=1)
    return np.where((previous == DEAD)[:, None], np.eye(5)[DEAD - 1], masses)


def true_occupancy(design: Design, start: pd.DataFrame) -> np.ndarray:
    """(rows, times, states)."""
    now, found = np.eye(5)[start["previous"] - 1], []
    age, arm = start["age"].to_numpy(), start["arm"].to_numpy()
    for visit in range(len(design.times)):
        lines = [transition(design, np.full(len(age), s), age, arm, visit) for s in range(1, 6)]
        now = np.einsum("ns,snk->nk", now, np.array(lines))
        found.append(now)
    return np.stack(found, 1)


def truths(design: Design) -> dict[str, np.ndarray]:
    """The population's averages are by quadrature over age."""
    ages, weights = np.polynomial.hermite_e.hermegauss(40)
    everyone = pd.DataFrame({"age": np.tile(ages, 3), "previous": np.repeat(STARTS, len(ages))})
    shares = np.outer(START_SHARES, weights / weights.sum()).ravel()
    control, treated = (
        np.tensordot(shares, true_occupancy(design, everyone.assign(arm=arm)), 1) for arm in (0, 1)
    )
    one = true_occupancy(design, ONE_PATIENT)[0]

    def days_well(occupancy: np.ndarray) -> np.ndarray:
        return np.diff([0, *design.times]) @ occupancy[:, : len(WELL)].sum(1, keepdims=True)

    return {
        "occupancy": one.ravel(),
        "average occupancy": treated.ravel(),
        "mean time": days_well(one),
        "average mean time": days_well(treated),
        "difference of mean times": days_well(treated - control),
    }


def simulate(design: Design, random: np.random.Generator) -> pd.DataFrame:
    """A row for each visit, from day 0."""
    site = np.arange(PATIENTS) % SITES
    age = math.sqrt(design.site_share) * random.normal(size=SITES)[site]
    age += math.sqrt(1 - design.site_share) * random.normal(size=PATIENTS)
    arm = random.permutation(PATIENTS) % 2
    patients = pd.DataFrame({"id": range(PATIENTS), "site": site, "age": age, "arm": arm})
    patients["weight"] = 1 + patients["id"] % 3
    state = random.choice(STARTS, PATIENTS, p=START_SHARES)
    visits = [patients.assign(day=0, y=state)]
    for visit, day in enumerate(design.times):
        cdf = transition(design, state, age, arm, visit).cumsum(1)[:, :-1]
        state = 1 + (random.random((PATIENTS, 1)) > cdf).sum(1)
        visits.append(patients.assign(day=day, y=state))
    return pd.concat(visits, ignore_index=True)


def study(design: Design, random: np.random.Generator) -> dict[str, pd.DataFrame]:
    visits, times = simulate(design, random), design.times
    rows = torchcpm.add_previous(visits, time="day", absorbing=DEAD, max_gap=math.inf)
    fit = torchcpm.fit_formula(design.formula, rows, **design.options)
    chain = torchcpm.MarkovChain(fit, time="day", absorbing=DEAD)
    first, treated = rows[rows["day"] == times[0]], {"arm": 1}
    return {
        "occupancy": chain.occupancy(ONE_PATIENT, times),
        "average occupancy": chain.average_occupancy(first, times, values=treated),
        "mean time": chain.mean_time(ONE_PATIENT, times, WELL),
        "average mean time": chain.average_mean_time(first, times, WELL, values=treated),
        "difference of mean times": chain.mean_time_contrast(
            first, times, WELL, treated, {"arm": 0}
        ),
    }


def coverage(design: Design, studies: int) -> dict[str, str]:
    """For occupancy, the mean over every time and state, and the range among them."""
    random, truth = np.random.default_rng(0), truths(design)
    held = {name: np.zeros(len(values)) for name, values in truth.items()}
    for _ in range(studies):
        for name, table in study(design, random).items():
            held[name] += (table["lower"] <= truth[name]) & (truth[name] <= table["upper"])
    shares = {name: 100 * counts / studies for name, counts in held.items()}
    return {
        name: f"{each.mean():.1f}" + f" ({each.min():.1f} to {each.max():.1f})" * (len(each) > 1)
        for name, each in shares.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    arguments = parser.parse_args()
    for name in arguments.designs:
        found = pd.Series(coverage(DESIGNS[name], arguments.studies))
        print(name, found.to_string(), sep="\n", flush=True)
