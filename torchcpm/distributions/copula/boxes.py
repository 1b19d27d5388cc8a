"""Correlated normal scores in a box, by conditioning on one after another (Genz; GHK)."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from torchcpm.distributions.blocks import map_rows
from torchcpm.distributions.copula.lattices import Lattice
from torchcpm.distributions.copula.normal import reach
from torchcpm.distributions.copula.proposal import proposal
from torchcpm.distributions.copula.truncated import log_mass, log_mass_and_quantile

MOST_INTERVALS = 20


class Box(NamedTuple):
    """What each row says of its d normal scores: that they lie from ``low`` to ``high`` (n, d).

    Attributes:
        seen: (n, d), false for a score to integrate out; None if all count.
        exact: In every row, at least this many scores have equal ends.
    """

    low: Tensor
    high: Tensor
    seen: Tensor | None
    exact: int


def log_dependence(box: Box, correlation: Tensor, points: int | None) -> Tensor:
    """The log (n,) of the box's probability, over what that would be under independence.

    For scores that are points it is the copula's log density. ``correlation`` is (n, d, d).
    """
    intervals = box.low.shape[-1] - box.exact
    if intervals > MOST_INTERVALS and points is None:
        raise ValueError(
            f"{intervals} outcomes are discrete or censored, and the integral's error is known "
            f"only up to {MOST_INTERVALS}. Use smooth heads for the measurements, split the "
            "outcomes into groups, or choose the accuracy yourself with points=."
        )
    lattice = Lattice.choose(max(0, intervals - 1), points)

    def block(low: Tensor, high: Tensor, seen: Tensor | None, correlation: Tensor) -> Tensor:
        ordered = _Ordered.of(Box(low, high, seen, box.exact), correlation)
        standard = ordered.standard_points()
        total = low.new_zeros(())
        if box.exact:
            pivots = ordered.factor.diagonal(0, -2, -1)[:, : box.exact]
            total = ((ordered.points.square() - standard.square()) / 2 - pivots.log()).sum(-1)
        if intervals:
            log_weights = ordered.draws(standard, lattice)[0]
            total = total + (log_weights.logsumexp(0) - ordered.log_masses.sum(-1))
        return total

    width = lattice.size * box.low.shape[-1]
    return map_rows(block, width, box.low, box.high, box.seen, correlation)


def others_given(box: Box, correlation: Tensor, points: int) -> tuple[Tensor, Tensor, Tensor]:
    """The scores after the box's d, given the box, as a mixture of normal distributions.

    Returns log weights (n, size), means (n, size, others) and a root (n, others, others) of the
    shared covariance. It is one normal distribution if all the box's scores are points.
    """
    given = box.low.shape[-1]
    ordered = _Ordered.of(box, correlation)
    standard, loadings = ordered.standard_points(), ordered.factor[:, given:]
    means = standard[:, None] @ loadings[..., : box.exact].mT
    if given == box.exact:
        return torch.zeros_like(means[..., 0]), means, loadings[..., given:]
    log_weights, draws = ordered.draws(standard, Lattice.choose(given - box.exact, points))
    means = means + torch.stack(draws).permute(2, 1, 0) @ loadings[..., box.exact : given].mT
    return log_weights.log_softmax(0).T, means, loadings[..., given:]


def widened(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """A point, or a cell too narrow to subtract across, as a cell just wide enough.

    Only ratios of such a cell's probabilities are used, and those err by its width squared.
    """
    least, most = reach(low.dtype)
    low, high = low.clamp(max=most), high.clamp(min=least)
    margin = (torch.finfo(low.dtype).eps ** (1 / 3) - (high - low)).clamp(min=0) / 2
    return low - margin, high + margin


class _Ordered(NamedTuple):
    """A box with its points first and then its least likely intervals, as integrates best.

    Attributes:
        factor: The Cholesky factor of the correlation in that order.
    """

    points: Tensor
    low: Tensor
    high: Tensor
    log_masses: Tensor
    factor: Tensor

    @classmethod
    def of(cls, box: Box, correlation: Tensor) -> "_Ordered":
        size, every = box.low.shape[-1], correlation.shape[-1]
        if box.seen is not None:
            # Making a score independent of the rest removes it from the ratio.
            identity = torch.eye(size, dtype=correlation.dtype, device=correlation.device)
            correlation = correlation.where(box.seen[:, None] & box.seen[..., None], identity)
        if box.exact == size:
            points, none = box.low.clamp(*reach(box.low.dtype)), box.low[:, :0]
            return cls(points, none, none, none, cholesky_ex(correlation)[0])
        low, high = widened(box.low, box.high)
        log_masses = log_mass(low, high)
        keys = log_masses.detach().masked_fill(box.low == box.high, -math.inf)
        order = keys.argsort(dim=-1, stable=True)
        first, rest = order[:, : box.exact], order[:, box.exact :]
        if every > size:
            others = torch.arange(size, every, device=order.device)
            order = torch.cat([order, others.expand(len(order), -1)], -1)
        pairs = (order[..., None] * every + order[:, None]).flatten(1)
        correlation = correlation.flatten(1).gather(1, pairs).unflatten(1, (every, every))
        return cls(
            points=box.low.gather(1, first).clamp(*reach(low.dtype)),
            low=low.gather(1, rest),
            high=high.gather(1, rest),
            log_masses=log_masses.gather(1, rest),
            factor=cholesky_ex(correlation)[0],
        )

    def standard_points(self) -> Tensor:
        """The independent standard normals (n, exact) that give the points."""
        exact = self.points.shape[-1]
        if exact == 0:
            return self.points
        corner = self.factor[:, :exact, :exact]
        return solve_triangular(corner, self.points[..., None], upper=False)[..., 0]

    def draws(self, standard: Tensor, lattice: Lattice) -> tuple[Tensor, list[Tensor]]:
        """Given the points, the standard normals (size, n) behind the first intervals, and log
        weights (size, n) whose exponentials sum to the probability of all the intervals.
        """
        exact, stop = standard.shape[-1], standard.shape[-1] + self.low.shape[-1]
        low, high, factor = self.low, self.high, self.factor[:, exact:stop, exact:stop]
        # The mean is kept apart: subtracting a large one would round a narrow cell's ends together.
        offset = (self.factor[:, exact:stop, :exact] * standard[:, None]).sum(-1) if exact else None
        if lattice.dimensions < 2 or lattice.spread:
            return _in_turn(factor, low, high, offset, lattice)
        offset = torch.zeros_like(low) if offset is None else offset
        mean, root = proposal(factor, low, high, offset)
        offset = offset + (factor * mean[:, None]).sum(-1)
        log_weights, draws = _in_turn(factor @ root, low, high, offset, lattice)
        drawn, proposed = len(draws), torch.stack([each.T for each in draws], 1)
        actual = torch.baddbmm(mean[:, :drawn, None], root[:, :drawn, :drawn], proposed)
        ratio = ((proposed - actual) * (proposed + actual)).sum(1).T / 2
        log_weights = log_weights + ratio + root.diagonal(0, -2, -1).log().sum(-1)
        return log_weights, list(actual.permute(1, 2, 0))


def _in_turn(
    factor: Tensor, low: Tensor, high: Tensor, offset: Tensor | None, lattice: Lattice
) -> tuple[Tensor, list[Tensor]]:
    """Draw each standard normal within what the earlier ones leave of its interval."""
    size, pivots = low.shape[-1], factor.diagonal(0, -2, -1)
    # With the rows last, every operation on the points runs along contiguous memory.
    lows, highs = ((end / pivots).T.contiguous().unbind() for end in (low, high))
    means: Any = [None] * size if offset is None else (offset / pivots).T.contiguous().unbind()
    slopes = (factor / pivots[..., None]).flatten(1).T.contiguous().unbind()
    shares, log_weights = lattice.points(low)
    draws: list[Tensor] = []
    for score, (start, stop, mean) in enumerate(zip(lows, highs, means, strict=True)):
        for earlier, draw in enumerate(draws):
            slope = slopes[score * size + earlier]
            mean = slope * draw if mean is None else torch.addcmul(mean, slope, draw)
        if score < lattice.dimensions:
            mass, draw = log_mass_and_quantile(start, stop, mean, shares[score])
            draws.append(draw)
        else:
            mass = log_mass(start, stop, mean)
        log_weights = log_weights + mass
    return log_weights, draws
