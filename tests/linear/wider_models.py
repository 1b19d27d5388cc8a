"""Data for every option at once, and that model written out densely, apart from the package."""

import math

import numpy as np
import pandas as pd
import torch

import torchcpm
from tests.support import CDFS, close

OPTIONS = {
    "scale": "u + x",
    "nominal": "w",
    "varying": "x",
    "strata": "site",
    "truncation": ("entry", "exit"),
}


def study(n=900, seed=0, levels=5):
    """``y`` has so many levels, or is continuous for None. ``low`` and ``high`` censor it."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": random.uniform(0, 2, n),
            "z": random.normal(3, 2, n),
            "u": random.normal(1, 1, n),
            "w": random.integers(0, 2, n).astype(float),
            "site": random.choice(["a", "b"], n),
            "shift": random.normal(0, 0.2, n),
            "copies": random.integers(1, 4, n).astype(float),
            "id": np.arange(n) // 5,
        }
    )
    latent = data.eval("0.6 * x - 0.2 * z + 0.3 * w + 0.4 * (site == 'b')")
    latent += np.exp(0.2 * (data.u - 1)) * random.logistic(size=n)
    ranks = latent.rank(pct=True) * (levels or 5)
    y = data["y"] = np.ceil(ranks) if levels else ranks
    data["entry"] = random.choice([0.0, 0.0, 1.0, 2.0], n)
    data["exit"] = random.choice([math.inf, math.inf, 4.0], n)
    kind, limit = random.integers(0, 8, n), random.integers(2, 4, n)
    right, coarse = (kind == 0) & (y > limit), (kind == 1) & (y > 2) & (y <= 4)
    data["low"] = np.where(right, limit, np.where(coarse, 2, y))
    data["high"] = np.where(right, math.inf, np.where(coarse, 4, y))
    return data[(y > data.entry) & (y <= data.exit)].reset_index(drop=True)


def fit_with(data, names, outcome="y", **more):
    options = {name: OPTIONS[name] for name in names}
    return torchcpm.fit_formula(f"{outcome} ~ x + z", data, **options, **more)


class DenseModel:
    """theta is A in each stratum, then the location, nominal, varying and scale coefficients."""

    def __init__(self, fit, data, names, censored=False, weights=None, offset=None, cluster=None):
        self.G, self.names, self.offset = CDFS[fit.link.name], names, offset
        A = fit.transformation(level=None)
        tables = [each for _, each in A.groupby("stratum")] if "strata" in names else [A]
        self.below = [_tensor(each["y"]) for each in tables]
        self.parts = ["location", *(p for p in ("nominal", "varying", "scale") if p in names)]
        pieces = [each["estimate"] for each in (*tables, *map(fit.coef_table, self.parts))]
        self.sizes = [len(each) for each in pieces]
        self.theta = _tensor(np.concatenate(pieces))
        if "varying" in names:
            beta, drift = fit.beta[0].item(), fit.coef_table("varying")["estimate"].item()
            effects = [
                fit.varying_effect("x", stratum=site)["estimate"]
                for site in (["a", "b"] if "strata" in names else [None])
            ]
            self.h = [(_tensor(each) - beta) / drift for each in effects]
        self.data, self.ends = data, ("low", "high") if censored else ("y", "y")
        self.weights = _tensor(np.ones(len(data)) if weights is None else data[weights])
        self.score = torch.func.grad(self.loglik)(self.theta)
        self.cov = torch.linalg.inv(-torch.func.jacrev(torch.func.grad(self.loglik))(self.theta))
        if cluster is not None:
            sums = _tensor(pd.get_dummies(data[cluster])).T @ self.influences()
            self.cov = sums.T @ sums

    def influences(self):
        """How far each row (n, theta) moves the estimates."""
        return torch.func.jacrev(self.rows)(self.theta) * self.weights[:, None] @ self.cov

    def cdf(self, theta, rows, y):
        """P(Y <= y), for one y a row. It reaches 1 at the greatest outcome."""
        pieces, column = theta.split(self.sizes), lambda name: _tensor(rows[name])
        coefficients = dict(zip(self.parts, pieces[len(self.below) :], strict=True))
        eta = _tensor(rows[["x", "z"]]) @ coefficients["location"]
        eta = eta if self.offset is None else eta + column(self.offset)
        result = 0
        for s, below in enumerate(self.below):
            place = torch.searchsorted(below, y, right=True) - 1
            index = pieces[s][place] - eta
            if "nominal" in self.names:
                index = index - column("w") * coefficients["nominal"][place]
            if "varying" in self.names:
                index = index - column("x") * coefficients["varying"] * self.h[s][place]
            if "scale" in self.names:
                index = index / (_tensor(rows[["u", "x"]]) @ coefficients["scale"]).exp()
            top = self.data["y"][self._inside(self.data, s)].max()
            F = torch.where(y >= top, 1, torch.where(place < 0, 0, self.G(index)))
            result = result + F * _tensor(self._inside(rows, s))
        return result

    def rows(self, theta):
        low, high = (_tensor(self.data[end]) for end in self.ends)
        low, seen = torch.where(low == high, low - 1e-9, low), 1.0
        if "truncation" in self.names:
            entry, exit = _tensor(self.data["entry"]), _tensor(self.data["exit"])
            seen = self.cdf(theta, self.data, exit) - self.cdf(theta, self.data, entry)
            low, high = low.maximum(entry), high.minimum(exit)
        return ((self.cdf(theta, self.data, high) - self.cdf(theta, self.data, low)) / seen).log()

    def loglik(self, theta):
        return self.rows(theta) @ self.weights

    def check(self, table, function):
        J = torch.func.jacrev(function)(self.theta)
        close(table["estimate"], function(self.theta), 1e-6)
        close(table["se"], (J @ self.cov @ J.T).diagonal().sqrt(), 1e-5)

    def check_fit(self, fit):
        close(fit.loglik, self.loglik(self.theta), 1e-9)
        assert self.score @ self.cov @ self.score < 1e-8
        tables = [fit.transformation(), *map(fit.coef_table, self.parts)]
        close(np.concatenate([each["se"] for each in tables]), self.cov.diagonal().sqrt(), 1e-5)

    def _inside(self, rows, stratum):
        return (rows["site"] == "ab"[stratum]) | ("strata" not in self.names)


def _tensor(values):
    return torch.tensor(np.array(values, dtype=float, order="C"))
