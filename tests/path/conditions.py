"""Wide data, and a path's optimality conditions by autograd on plain distribution functions."""

import math

import numpy as np
import torch
from torch.nn.functional import pad

from tests.support import CDFS
from torchcpm import Censored


def wide(n, p, seed=0, correlation=0.3):
    """Three columns matter. The columns differ in their means and spreads."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, p)) + correlation * random.normal(size=(n, 1))
    y = np.exp(X[:, :3] @ [1.5, -1.0, 0.7] + random.logistic(size=n))
    X = X * random.lognormal(size=p) + random.normal(size=p)
    return torch.from_numpy(X), torch.from_numpy(y)


def scores(path, index, X, y, weights, offset, G=None):
    """The mean log-likelihood's gradient in beta, and how far A is from its own maximum.

    A may put mass on any value that ends a row's range, and beyond all of them.
    """
    low, high = (y.low, y.high) if isinstance(y, Censored) else (y, y)
    head = path.head(path.lambdas[index])
    places = torch.cat([low, high, high.new_tensor([math.inf])]).unique()
    places = places[places > -math.inf]
    levels = head.levels.clone()
    if (high.isinf() & (low >= levels[-1])).any():
        levels[-1] = math.inf
    # Masses can be added only between the first level and the last, where A is finite.
    places = places[(places >= levels[0]) & (places <= levels[-1])]
    alpha = head.cutpoints.detach()[torch.searchsorted(levels, places[:-1], right=True) - 1]
    first, gaps = alpha[0].requires_grad_(), alpha.diff().detach().requires_grad_()
    beta = path.beta[index].clone().requires_grad_()
    F = (G or CDFS[path.link.name])(
        first + pad(gaps.cumsum(0), (1, 0)) - (X @ beta + offset)[:, None]
    )
    inside = (places > low[:, None]) & (places <= high[:, None])
    member = torch.where((low == high)[:, None], places == low[:, None], inside)
    masses = pad(pad(F, (1, 0)), (0, 1), value=1).diff()
    loglik = (masses * member).sum(1).log() @ weights
    of_beta, of_first, of_gaps = torch.autograd.grad(loglik, [beta, first, gaps])
    worst = torch.cat([of_first.abs()[None], (of_gaps * gaps).abs(), of_gaps * (gaps == 0)]).max()
    return of_beta, float(worst.detach())


def violation(path, X, y, l1_ratio=1.0, weights=None, offset=0.0, factors=1.0, groups=(), G=None):
    """The most by which any of a path's fits breaks the conditions."""
    weights = torch.ones(len(X), dtype=torch.float64) if weights is None else weights
    weights = weights / weights.sum()
    centred = X - weights @ X
    factors = torch.as_tensor(factors, dtype=torch.float64).expand(X.shape[1])
    alone = [j for j in range(X.shape[1]) if not any(j in group for group in groups)]
    spread, worst = (weights @ centred.square()).sqrt(), 0.0
    for index, strength in enumerate(path.lambdas):
        score, of_A = scores(path, index, X, y, weights, offset, G)
        beta, size = path.beta[index], strength * factors
        force = score / spread - size * (1 - l1_ratio) * beta * spread
        left = torch.where(
            beta == 0, force.abs() - size * l1_ratio, (force - size * l1_ratio * beta.sign()).abs()
        )
        worst = max(worst, of_A, *left[alone].tolist())
        for group in map(list, groups):
            root = torch.linalg.cholesky((centred[:, group].T * weights) @ centred[:, group])
            b, own = root.T @ beta[group], size[group[0]]
            force = torch.linalg.solve(root, score[group]) - own * (1 - l1_ratio) * b
            limit = own * l1_ratio * math.sqrt(len(group))
            left = (force - limit * b / b.norm()).norm() if b.any() else force.norm() - limit
            worst = max(worst, float(left))
    return worst
