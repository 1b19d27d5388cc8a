"""Simulated data, and a dense implementation of the model that shares no code with the package."""

import math
from pathlib import Path

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchcpm import Censored

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
CDFS = {
    "logit": torch.sigmoid,
    "probit": lambda z: 0.5 * torch.erfc(-z / math.sqrt(2)),
    "cloglog": lambda z: -torch.expm1(-z.exp()),
    "loglog": lambda z: torch.exp(-torch.exp(-z)),
    "cauchit": lambda z: 0.5 + z.atan() / math.pi,
}
LINKS = list(CDFS)
Z95 = 1.959963984540054


def simulate(n, seed=0, beta=(1.0, -0.5), device="cpu"):
    """Logistic errors and A = log; the first predictor is binary."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, len(beta)))
    X[:, 0] = X[:, 0] > 0
    y = np.exp(X @ beta + random.logistic(size=n))
    return torch.from_numpy(X).to(device), torch.from_numpy(y).to(device)


def censor(y, kind, seed=0):
    """Censor positive outcomes at random, independently of their values."""
    if kind == "none":
        return y
    a, b, pick = torch.from_numpy(np.random.default_rng(seed + 99).normal(size=(3, len(y)))).to(y)
    early, late = (a - b.abs()).exp(), (a + b.abs() + 0.5).exp()
    infinity = torch.full_like(y, math.inf)
    if kind == "right":
        return Censored(y.minimum(late), torch.where(y > late, infinity, y))
    if kind == "left":
        return Censored(torch.where(y < early, -infinity, y), y.maximum(early))
    if kind == "status":
        early = late
    low = torch.where(y > late, late, torch.where(y > early, early, -infinity))
    high = torch.where(y <= early, early, torch.where(y <= late, late, infinity))
    if kind == "mixed":
        low, high = torch.where(pick > 0, y, low), torch.where(pick > 0, y, high)
    return Censored(low, high)


def close(actual, expected, tolerance=1e-7):
    actual, expected = (
        v.detach().cpu().numpy() if isinstance(v, torch.Tensor) else np.asarray(v, dtype=float)
        for v in (actual, expected)
    )
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


class NoFloat64(TorchDispatchMode):
    """Fails any operation that takes or gives a float64 tensor, as MPS would."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for each in tree_leaves((args, kwargs, result)):
            assert getattr(each, "dtype", None) != torch.float64, f"{function} met float64"
        return result


class Dense:
    """The fit's parameters theta = (alpha, beta), with derivatives by autograd on plain CDFs."""

    def __init__(self, fit, X, y, weights=None, offset=0.0, cluster=None):
        self.G, self.X, self.offset = CDFS[fit.link.name], X.cpu(), offset
        self.levels, self.p = fit.head.levels.cpu().double(), X.shape[1]
        self.theta = torch.cat([fit.head.cutpoints.detach(), fit.beta]).cpu()
        low, high = (y.low.cpu(), y.high.cpu()) if isinstance(y, Censored) else (y.cpu(), y.cpu())
        places = self.levels.clone()
        if (high.isinf() & (low >= places[-1])).any():
            places[-1] = math.inf
        inside = (places > low[:, None]) & (places <= high[:, None])
        self.member = torch.where((low == high)[:, None], places == low[:, None], inside).double()
        self.weights = torch.ones(len(X), dtype=torch.float64) if weights is None else weights.cpu()
        self.cov = torch.linalg.inv(-torch.func.jacrev(torch.func.grad(self.loglik))(self.theta))
        if cluster is not None:
            scores = torch.func.jacrev(self.rows)(self.theta) * self.weights[:, None]
            sums = torch.stack([scores[cluster.cpu() == g].sum(0) for g in cluster.cpu().unique()])
            self.cov = self.cov @ sums.T @ sums @ self.cov

    def index(self, theta, X, offset=0.0):
        alpha, beta = theta.split([len(theta) - self.p, self.p])
        return alpha - (X @ beta + offset)[:, None]

    def masses(self, theta, X, offset=0.0):
        F = self.G(self.index(theta, X, offset))
        return torch.cat([F[:, :1], F.diff(), 1 - F[:, -1:]], 1)

    def rows(self, theta):
        return (self.masses(theta, self.X, self.offset) * self.member).sum(1).log()

    def loglik(self, theta):
        return self.rows(theta) @ self.weights

    def delta(self, function):
        """A function's value and its delta-method covariance, flattened."""
        J = torch.func.jacrev(lambda theta: function(theta).flatten())(self.theta)
        return function(self.theta).flatten(), J @ self.cov @ J.T

    def check(self, table, function):
        estimate, cov = self.delta(function)
        close(table["estimate"], estimate, 1e-6)
        close(table["se"], cov.diagonal().sqrt(), 1e-6)
