"""Simulated coverage of 95% intervals, and the recovery of beta by a semi-structured model.

python benchmarks/coverage.py [--replicates 1000]
"""

import argparse
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.integrate import trapezoid
from scipy.special import expit, logit, ndtr
from tqdm.auto import trange

import torchcpm
from torchcpm import Censored

BETA = np.array([1.0, -0.5])
Random = np.random.Generator


def sample(random: Random, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Logistic errors, and A = log."""
    X = np.c_[random.integers(0, 2, n), random.normal(size=n)]
    return X, np.exp(X @ BETA + random.logistic(size=n))


def covers(table: pd.DataFrame, truth: Any) -> bool:
    return bool(((table["lower"] <= truth) & (truth <= table["upper"])).all())


def bands(random: Random) -> dict[str, bool]:
    fit = torchcpm.fit(*sample(random, 1000), bounds=np.exp([-2, 2]))
    y = np.exp(np.linspace(-2, 2, 4001))
    return {
        "band for A over [L, U]": covers(fit.transformation(y, simultaneous=True), np.log(y)),
        "band for a CDF": covers(fit.cdf([1, 1], y, simultaneous=True), expit(np.log(y) - 0.5)),
    }


def contrasts(random: Random) -> dict[str, bool]:
    result = {}
    for n in (100, 1000):
        fit = torchcpm.fit(*sample(random, n))
        for name, a, q in (
            ("medians", 1, 0.5),
            ("near medians", 0.2, 0.5),
            ("0.9 quantiles", 1, 0.9),
        ):
            truth = np.exp(logit(q)) * (np.exp(a) - 1)
            table = fit.contrast([a, 0], [0, 0], "quantile", q)
            result[f"difference of {name}, n = {n}"] = covers(table, truth)
        result[f"parallel slopes not rejected, n = {n}"] = (
            fit.parallel_slopes()["p"]["TOTAL"] > 0.05
        )
    return result


def beta_and_cdf(name: str, fit: torchcpm.Fit, y: float) -> dict[str, bool]:
    return {
        f"{name}: beta1": covers(fit.coef_table()[:1], BETA[0]),
        f"{name}: beta2": covers(fit.coef_table()[1:], BETA[1]),
        f"{name}: CDF": covers(fit.cdf([0, 0], y), expit(np.log(y))),
    }


def detection_limits(random: Random) -> dict[str, bool]:
    X, y = sample(random, 500)
    lower, upper = random.choice([0.3, 1, 2], 500), random.choice([8, 20], 500)
    rows = Censored.from_limits(y.clip(lower, upper), y < lower, y > upper)
    return beta_and_cdf("five detection limits", torchcpm.fit(X, rows), 1.5)


def intervals(random: Random) -> dict[str, bool]:
    X, y = sample(random, 500)

    def between(visits: np.ndarray) -> Censored:
        low = np.where(visits < y[:, None], visits, -np.inf).max(1)
        return Censored(low, np.where(visits >= y[:, None], visits, np.inf).min(1))

    # A missed visit is one at infinity.
    schedule = np.where(random.random((500, 6)) < 0.7, [0.3, 0.6, 1.5, 3, 6, 12], np.inf)
    table = torchcpm.fit(X, between(np.exp(2 * random.normal(size=(500, 3))))).coef_table()
    return {
        **beta_and_cdf("scheduled visits", torchcpm.fit(X, between(schedule)), 1.5),
        "visits at any time: beta1": covers(table[:1], BETA[0]),
        "visits at any time: beta2": covers(table[1:], BETA[1]),
    }


def clusters(random: Random) -> dict[str, bool]:
    """100 clusters of 5, whose errors have latent correlation 0.5; x1 is set by cluster."""
    cluster = np.repeat(np.arange(100), 5)
    X = np.c_[random.integers(0, 2, 100)[cluster], random.normal(size=500)]
    latent = (random.normal(size=100)[cluster] + random.normal(size=500)) / np.sqrt(2)
    y = np.exp(X @ BETA + logit(ndtr(latent)))
    fit = torchcpm.fit(X, y, bounds=np.exp([-2, 2]), cluster=cluster)
    grid = np.exp(np.linspace(-2, 2, 2001))
    return {
        **beta_and_cdf("clusters", fit, 1.5),
        "clusters: band for A": covers(fit.transformation(grid, simultaneous=True), np.log(grid)),
        "clusters: difference of medians": covers(
            fit.contrast([1, 0], [0, 0], "quantile"), np.e - 1
        ),
        "clusters ignored: beta1": covers(torchcpm.fit(X, y).coef_table()[:1], BETA[0]),
    }


def few_clusters(random: Random) -> dict[str, bool]:
    """Clusters of 5 to 35 rows, with latent correlation 0.3; x1 is set by cluster, half each."""
    result = {}
    for count in (10, 20):
        cluster = np.repeat(np.arange(count), random.integers(5, 36, count))
        X = np.c_[cluster % 2, random.normal(size=len(cluster))]
        latent = 0.3**0.5 * random.normal(size=count)[cluster] + 0.7**0.5 * random.normal(
            size=len(X)
        )
        y = np.exp(X @ BETA + logit(ndtr(latent)))
        for name, jackknife in (("sandwich", False), ("jackknife", True)):
            with warnings.catch_warnings(action="ignore"):
                fit = torchcpm.fit(X, y, cluster=cluster, jackknife=jackknife)
            result |= beta_and_cdf(f"{count} clusters, {name}", fit, 1.5)
    return result


def averages(random: Random) -> dict[str, bool]:
    """300 rows: plain; in 60 clusters that share x2 and part of the error; and sampled by x2."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    grid = np.linspace(-25, 25, 5001)
    cdfs = [expit(grid[:, None] - a - BETA[1] * nodes) @ weights / weights.sum() for a in (1, 0)]
    tails = [1 - np.interp(1, grid, cdf) for cdf in cdfs]
    index = trapezoid(cdfs[1], cdfs[0])
    cluster, (X, y) = np.arange(300) // 5, sample(random, 300)
    shared = np.c_[X[:, 0], X[cluster, 1]]
    latent = (random.normal(size=60)[cluster] + random.normal(size=300)) / np.sqrt(2)
    many, outcomes = sample(random, 600)
    chance = 0.2 + 0.6 * expit(many[:, 1])
    seen, result = random.random(600) < chance, {}
    fits = {
        "plain": torchcpm.fit(X, np.log(y)),
        "clusters": torchcpm.fit(shared, shared @ BETA + logit(ndtr(latent)), cluster=cluster),
        "weights": torchcpm.fit(
            many[seen], np.log(outcomes[seen]), weights=1 / chance[seen], robust=True
        ),
    }
    for design, fit in fits.items():
        versus = partial(fit.average_contrast, {"x1": 1}, {"x1": 0})
        for name, table, truth in (
            ("mean", fit.average("mean"), 0.5),
            ("median", fit.average("median"), 0.5),
            ("probability", fit.average("exceedance", 1, values={"x1": 1}), tails[0]),
            ("risk ratio", versus("exceedance", 1, ratio=True), tails[0] / tails[1]),
            ("difference of medians", versus("median"), 1),
            ("probabilistic index", versus("probabilistic_index"), index),
        ):
            result[f"{design}: {name}"] = covers(table, truth)
    ratio = torchcpm.fit(X, y).contrast([1, 0], [0, 0], "median", ratio=True)
    return {**result, "conditional ratio of medians": covers(ratio, np.e)}


def sparse_cells(random: Random) -> dict[str, bool]:
    """True models in which few rows inform the test of parallel slopes."""
    exposed, rare = np.arange(600) < 100, np.arange(500) < 10
    grades = np.digitize(random.random(600), [0.73, 0.99])
    while grades.max() < 2:
        grades = np.digitize(random.random(600), [0.73, 0.99])
    X, cluster = sample(random, 300)[0], np.arange(600) % 60
    fits = {
        "1% in the top category": torchcpm.fit(exposed, grades),
        "the same, in 60 clusters": torchcpm.fit(exposed, grades, cluster=cluster),
        "10 exposed of 500": torchcpm.fit(rare, random.logistic(size=500)),
        "probit": torchcpm.fit(X, X @ BETA + random.normal(size=300), "probit"),
        "cloglog": torchcpm.fit(X, X @ BETA - random.gumbel(size=300), "cloglog"),
    }
    return {
        f"parallel slopes not rejected, {name}": fit.parallel_slopes()["p"]["TOTAL"] > 0.05
        for name, fit in fits.items()
    }


def scores(random: Random) -> dict[str, bool]:
    """A 1-5 score whose medians are 3 and 4, each close to the step between them."""
    x = np.arange(400) % 2
    fit = torchcpm.fit(x, 1 + np.digitize(0.2 * x + random.logistic(size=400), [-2, -1, 0.1, 1.5]))
    difference = fit.contrast([1], [0], "quantile", method="discrete")
    return {
        "discrete median of a score": covers(fit.quantile([0], method="discrete"), 3),
        "discrete difference of medians": covers(difference, 1),
    }


def wider_models(random: Random) -> dict[str, bool]:
    """n = 1,000. The outcomes are all distinct, except under nominal and varying terms."""
    X, y = sample(random, 1000)
    eta, noise, site = X @ BETA, random.logistic(size=1000), random.integers(0, 4, 1000)
    new, result = [[1, 0.5]], {}

    def record(name: str, fit: torchcpm.Fit, index: float, **arrays: Any) -> None:
        result[f"{name}: beta2"] = covers(fit.coef_table()[-1:], BETA[1])
        result[f"{name}: CDF"] = covers(
            fit.cdf([new[0][-len(fit.names) :]], 2.0, **arrays), expit(index)
        )

    index = np.log(2) - 0.75
    spread = torchcpm.fit(X, np.exp(eta + noise * np.exp(X @ [0.4, 0.3])), scale=X)
    record("scale", spread, index / np.exp(0.55), scale=new)
    result["scale: its own"] = covers(spread.coef_table(part="scale")[:1], 0.4)
    median = spread.quantile(new, scale=new)
    result["scale: median"] = covers(median, np.exp(0.75))
    stratified = torchcpm.fit(X, y ** (1 + site), strata=site)
    record("strata", stratified, index, strata=[0])
    entry = np.where(random.random(1000) < 0.3, 0, np.exp(random.normal(size=1000) - 1))
    exit = np.where(random.random(1000) < 0.3, np.inf, np.exp(random.normal(size=1000) + 2))
    for name, seen, limits in (
        ("delayed entry", y > entry, (entry, None)),
        ("both truncations", (y > entry) & (y <= exit), (entry, exit)),
    ):
        window = [None if limit is None else limit[seen] for limit in limits]
        record(name, torchcpm.fit(X[seen], y[seen], truncation=window), index)

    # Five levels, and an effect of x1 that drifts by 0.8 over the marginal CDF that it implies.
    cuts, rank = np.array([-1.0, 0, 1, 2]), np.full(4, 0.5)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    for _ in range(30):
        effect = 1 + 0.8 * (rank - 0.5)
        each = [expit(cuts - x * effect - BETA[1] * nodes[:, None]) for x in (0, 1)]
        rank = weights @ (each[0] + each[1]) / (2 * weights.sum())
    grade = 1 + ((BETA[1] * X[:, 1] + noise)[:, None] > cuts - X[:, :1] * effect).sum(1)
    index = cuts[1] - effect[1] + 0.25
    varying = torchcpm.fit(X, grade, varying=[0])
    record("varying", varying, index)
    result["varying: its own"] = covers(varying.coef_table(part="varying"), 0.8)
    nominal = torchcpm.fit(X[:, 1:], grade, nominal=X[:, 0])
    record("nominal", nominal, index, nominal=[1])
    result["nominal: its own"] = covers(nominal.coef_table(part="nominal")[-1:], effect[-1])
    return result


def random_effects(random: Random) -> dict[str, float]:
    """1,000 distinct outcomes, in groups whose intercepts have a standard deviation of 1."""
    result: dict[str, float] = {}
    for size in (2, 10):
        groups, (X, y) = np.arange(1000) // size, sample(random, 1000)
        effects = random.normal(size=1000 // size)
        fit = torchcpm.fit(X, y * np.exp(effects[groups]), groups=groups)
        own = fit.cdf([1, 0], np.e, groups=[0])
        for name, table, truth in (
            ("beta1", fit.coef_table()[:1], BETA[0]),
            ("SD", fit.coef_table(part="random"), 1.0),
            ("population median", fit.quantile([1, 0]), np.e),
            ("a group's CDF", own, expit(-effects[0])),
        ):
            result[f"groups of {size}: {name}"] = covers(table, truth)
            result[f"groups of {size}: {name}, over the truth"] = table["estimate"].item() / truth
        del result[f"groups of {size}: a group's CDF, over the truth"]
    return result


def conformal(random: Random) -> dict[str, float]:
    """The model is normal with a fixed spread; the truth is heavy-tailed, with one that varies."""
    x = torch.from_numpy(random.normal(size=(2, 199)))
    y = x + x.exp() * torch.from_numpy(random.standard_t(3, (2, 199)))
    held_out, new = (torch.distributions.Normal(part, 3.0) for part in x)
    limits = torchcpm.Conformal(held_out, y[0]).interval(new, 0.8)
    own = new.icdf(torch.tensor([[0.1], [0.9]]))
    return {
        "conformal 80% interval": torchcpm.metrics.coverage(*limits, y[1]).item(),
        "the wrong model's own": torchcpm.metrics.coverage(*own, y[1]).item(),
    }


def semi_structured(seed: int) -> dict[str, float]:
    """eta = x1 - x2 / 2 + (x1^2 - 1) + 2 sin(x3), with a network that sees all three."""
    torch.manual_seed(seed)
    x = torch.randn(5000, 3)
    eta = x[:, :2] @ torch.tensor(BETA).float() + x[:, 0] ** 2 - 1 + 2 * x[:, 2].sin()
    y = eta + torch.rand(5000, dtype=torch.float64).logit()
    model = torchcpm.SemiStructured([0, 1], [0, 1, 2], torchcpm.mlp(3, [32, 32]))
    head = torchcpm.CPMHead.from_outcomes(y)
    optimiser = torch.optim.Adam([*model.parameters(), *head.parameters()], lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 600)
    for rows in torch.randint(5000, (600, 256)):
        optimiser.zero_grad()
        head.nll(model(x[rows]), y[rows]).backward()
        optimiser.step()
        schedule.step()
    values = [*model.coefficients(x).tolist(), *model.raw_beta.tolist()]
    return dict(zip(["beta1", "beta2", "raw weight 1", "raw weight 2"], values, strict=True))


STUDIES: list[Callable[[Random], Mapping[str, float]]] = [
    bands,
    contrasts,
    detection_limits,
    intervals,
    clusters,
    few_clusters,
    averages,
    sparse_cells,
    scores,
    wider_models,
    random_effects,
    conformal,
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=[study.__name__ for study in STUDIES])
    options = parser.parse_args()
    replicates = options.replicates
    for study in (s for s in STUDIES if not options.only or s.__name__ in options.only):
        random = np.random.default_rng(0)
        results = pd.DataFrame([study(random) for _ in trange(replicates, leave=False)])
        print(results.agg(["mean", "sem"]).T.round(3).to_string(), flush=True)
    if options.only:
        return
    recovered = pd.DataFrame([semi_structured(seed) for seed in range(max(2, replicates // 50))])
    print(recovered.agg(["mean", "std"]).T.round(3).to_string())


if __name__ == "__main__":
    main()
