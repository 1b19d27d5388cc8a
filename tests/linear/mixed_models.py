"""Grouped data, and their likelihood by plain quadrature on a fine grid, apart from the package."""

import math

import numpy as np
import pandas as pd
import torch

from tests.support import CDFS, close


def grouped(groups=60, size=4, levels=4, sd=1.0, seed=0):
    """``y`` has so many levels, or is continuous for None. ``low`` and ``high`` censor it."""
    random, n = np.random.default_rng(seed), groups * size
    data = pd.DataFrame(
        {
            "id": np.arange(n) // size,
            "visit": np.arange(n) % size,
            "x": random.normal(1, 1, n),
            "u": random.uniform(0, 2, n),
            "rater": random.integers(0, 8, n),
            "shift": random.normal(0, 0.3, n),
            "copies": random.integers(1, 3, n).astype(float),
        }
    )
    data["site"], data["ward"] = np.where(data["id"] % 2, "a", "b"), data["id"] // 5
    b = sd * random.normal(size=(groups, 2))[data["id"]]
    data["effect"] = b[:, 0]
    latent = 0.8 * data.x + b[:, 0] + random.logistic(size=n)
    data["sloped"] = np.ceil((latent + 0.7 * b[:, 1] * data.visit).rank(pct=True) * 4)
    y = data["y"] = np.ceil(latent.rank(pct=True) * levels) if levels else latent.rank(pct=True) * 4
    kind = random.integers(0, 8, n)
    right, coarse = (kind == 0) & (y > 2), (kind == 1) & (y > 1) & (y <= 3)
    data["low"] = np.where(right, 2, np.where(coarse, 1, y))
    data["high"] = np.where(right, math.inf, np.where(coarse, 3, y))
    return data


class Gridded:
    """For y ~ x + (1 | id). theta is A, then beta, the SD, and any coefficient of the scale u."""

    def __init__(
        self, fit, data, ends=("y", "y"), weights=None, offset=None, scale=None, strata=None
    ):
        self.G, self.offset, self.scale, self.strata = CDFS[fit.link.name], offset, scale, strata
        A, self.data, self.ends = fit.transformation(level=None), data, ends
        self.A = A if strata else A.assign(stratum="all")
        parts = ["location", "random", *(["scale"] if scale else [])]
        self.tables = [fit.transformation(), *map(fit.coef_table, parts)]
        self.theta = tensor(np.concatenate([each["estimate"] for each in self.tables]))
        self.weights = tensor(np.ones(len(data)) if weights is None else data[weights])
        self.grid = torch.linspace(-7, 7, 141).double()
        self.prior = (-self.grid.square() / 2).softmax(0)
        self.score = torch.func.grad(self.loglik)(self.theta)
        self.cov = torch.linalg.inv(-torch.autograd.functional.hessian(self.loglik, self.theta))

    def cdf(self, theta, rows, y):
        """(n, grid): P(Y <= y) for each value of the effect."""
        alpha, (beta, sd, *spread) = theta.split([len(self.A), len(theta) - len(self.A)])
        own = np.asarray(rows[self.strata] if self.strata else ["all"] * len(rows))
        below = (own[:, None] == self.A["stratum"].to_numpy()) & (
            self.A["y"].to_numpy() <= np.asarray(y)[:, None]
        )
        place = torch.tensor((below * np.arange(len(self.A))).max(1))
        index = (alpha[place] - beta * tensor(rows.x))[:, None] - sd * self.grid
        index = index - tensor(rows[self.offset])[:, None] if self.offset else index
        index = index / (spread[0] * tensor(rows.u)).exp()[:, None] if spread else index
        tops = self.data.groupby(self.strata or (lambda _: "all"))["y"].max()[own].to_numpy()
        F = self.G(index.clamp(-30, 30)) * tensor(below.any(1))[:, None]
        return torch.where(torch.tensor(np.asarray(y) >= tops)[:, None], 1, F)

    def loglik(self, theta):
        low, high = (self.data[end] for end in self.ends)
        low = low.mask(low == high, low - 1e-9)
        mass = self.cdf(theta, self.data, high) - self.cdf(theta, self.data, low)
        rows = mass.clamp(min=1e-100).log() * self.weights[:, None]
        return (
            (tensor(pd.get_dummies(self.data["id"])).T @ rows + self.prior.log()).logsumexp(1).sum()
        )

    def check_fit(self, fit, tolerance=1e-3):
        assert abs(fit.loglik - self.loglik(self.theta)) < tolerance
        assert self.score @ self.cov @ self.score < tolerance**2 * 100
        found = np.concatenate([each["se"] for each in self.tables])
        np.testing.assert_allclose(found, self.cov.diagonal().sqrt(), rtol=tolerance)

    def check(self, table, function):
        J = torch.func.jacrev(function)(self.theta)
        close(table["estimate"], function(self.theta), 1e-6)
        np.testing.assert_allclose(table["se"], (J @ self.cov @ J.T).diagonal().sqrt(), rtol=2e-3)


def tensor(values):
    return torch.tensor(np.array(values, dtype=float))
