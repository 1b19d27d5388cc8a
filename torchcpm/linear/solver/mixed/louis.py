"""The marginal likelihood's information: that of the complete data, less what is missing.

The first has a plain fit's structure. The second is dense, but a product with it is cheap, so
conjugate gradients solve the difference, preconditioned by the first.
Given xi, the model is a plain one in which theta has columns of its own. That is the complete data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.linear.solver.cutpoint_system import (
    EXACT,
    Bridges,
    CutpointSystem,
    NotPositiveDefiniteError,
)
from torchcpm.linear.solver.derivatives import all_derivatives
from torchcpm.linear.solver.information import Evaluator, Information, Step
from torchcpm.linear.solver.problem import Point, Problem

_MOST_ITERATIONS = 500
# Away from the maximum, less of the missing information is taken off, until the rest is positive.
_SHARES = (1.0, 0.97, 0.85, 0.5, 0.0)


class CompleteInformation(NamedTuple):
    """The score, and the factored complete-data information. Vectors are gamma, then A."""

    score: Tensor
    system: CutpointSystem
    drift: Tensor
    schur: Tensor
    root: Tensor

    def solve(self, b: Tensor) -> Tensor:
        own, by_cutpoint = b.split(list(self.drift.shape), 1)
        gamma = torch.cholesky_solve((own + by_cutpoint @ self.drift.T).T, self.root).T
        return torch.cat([gamma, self.system.solve(by_cutpoint) + gamma @ self.drift], 1)


@dataclass(kw_only=True)
class MarginalInformation(Information):
    """``missing`` multiplies one vector by the missing information; None makes a step EM's."""

    missing: Callable[[Tensor], Tensor] | None

    @cached_property
    def complete(self) -> CompleteInformation:
        score = torch.cat([self.score, self.border[-1]])
        system, products, rows = self.eliminate()
        schur = self.gram - products[:-1, :-1]
        root, failed = torch.linalg.cholesky_ex(schur)
        if failed:
            raise NotPositiveDefiniteError
        return CompleteInformation(score, system, system.finish_(rows[:-1]), schur, root)

    def step(self, damping: float = 0.0, accuracy: float = EXACT) -> Step:
        score, schur = self.complete.score, self.complete.schur
        for share in _SHARES if self.missing else (0.0,):
            try:
                step = self.solve(score[None], 1e-3, share)[0]
            except NotPositiveDefiniteError:
                continue
            return Step(step[: len(schur)], step[len(schur) :], float(step @ score), schur)
        raise NotPositiveDefiniteError

    def solve(self, b: Tensor, accuracy: float, share: float = 1.0) -> Tensor:
        """b (m, size) times the inverse information."""
        x, residual, direction = torch.zeros_like(b), b.clone(), self.complete.solve(b)
        # The complete information times the direction follows the direction's own recurrence.
        image, size = b.clone(), (b * direction).sum(1, keepdim=True)
        enough = size * accuracy**2
        for _ in range(_MOST_ITERATIONS):
            if (size <= enough).all():
                return x
            product = image
            if share and self.missing:
                product = image - share * torch.stack([self.missing(each) for each in direction])
            curvature = (direction * product).sum(1, keepdim=True)
            if not ((curvature > 0) | (size <= enough)).all():
                break
            length = (size / curvature).masked_fill(size <= enough, 0)
            x.addcmul_(length, direction)
            residual.addcmul_(length, product, value=-1)
            smoothed = self.complete.solve(residual)
            previous, size = size, (residual * smoothed).sum(1, keepdim=True)
            ratio = size / previous.clamp(min=1e-300)
            direction, image = smoothed.addcmul_(ratio, direction), residual.addcmul(ratio, image)
        raise NotPositiveDefiniteError


class CompleteData:
    """``copies`` of the rows end to end, each with its own xi, in buffers that calls reuse."""

    def __init__(self, problem: Problem, copies: int) -> None:
        assert problem.random is not None
        self.problem, self.copies, self._factors = problem, copies, problem.random.factors
        p, size, theta = len(problem.Z), sum(problem.sizes), sum(problem.random.sizes)
        every = torch.arange(size, device=problem.Z.device)
        # There theta follows the location's coefficients, and here it comes last.
        self._there = torch.cat([every[:p], every[-theta:], every[p:-theta]])
        self._here = self._there.argsort()
        self._weights = problem.Z.new_ones(copies, len(problem))

        def tiled(values: Tensor) -> Tensor:
            return values.tile(copies)

        self._plain = replace(
            problem,
            Z=tiled(torch.cat([problem.Z, problem.Z.new_zeros(theta, len(problem))])),
            first=tiled(problem.first),
            last=tiled(problem.last),
            weights=self._weights.view(-1),
            offset=None if problem.offset is None else tiled(problem.offset),
            U=None if problem.U is None else tiled(problem.U),
            shapes=tuple(each._replace(columns=tiled(each.columns)) for each in problem.shapes),
            penalty=None,
            random=None,
        )
        self._evaluate = Evaluator(self._plain)

    def derivatives(self, point: Point, xi: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Weighted, (copies, n): the log-likelihood, and its slopes in both ends; then in gamma."""
        d, extras = all_derivatives(self._plain, self._placed(point, xi))
        shape, weights = (self.copies, -1), self.problem.weights
        low, high = d.push_low.neg_(), d.push_high
        by_gamma = self._plain.Z * -(low + high)
        if len(extras.low):
            of_others = -(extras.low * (low + high) + extras.rise * high)
            by_gamma = torch.cat([by_gamma, of_others])[self._here]
        found = [each.unflatten(-1, shape) for each in (d.log_prob, low, high, by_gamma)]
        log_prob, low, high, by_gamma = found if weights is None else [v * weights for v in found]
        return log_prob, low, high, by_gamma

    def information(
        self, point: Point, nodes: list[tuple[Tensor, Tensor | float]], cautious: bool
    ) -> MarginalInformation:
        """The sum over ``nodes``, each of which is xi (copies, effects) and the rows' shares."""
        totals: list[Tensor] = []
        for xi, shares in nodes:
            self._weights[:] = (
                shares if self.problem.weights is None else shares * self.problem.weights
            )
            own = self._evaluate(self._placed(point, xi), cautious)
            parts, bridges = (
                [own.score, own.gram, own.border, own.excess, own.coupling],
                own.bridges,
            )
            if bridges is not None:
                parts += [bridges.coupling.view(self.copies, -1).sum(0), bridges.along_gaps]
            if totals:
                totals = [total.add_(part) for total, part in zip(totals, parts, strict=True)]
            else:
                totals = [part.clone() for part in parts]
        score, gram, border, excess, coupling, *spanning = totals
        score, gram, border[:-1] = (
            score[self._here],
            gram[self._here][:, self._here],
            border[self._here],
        )
        if bridges is not None:
            count = len(spanning[0])
            bridges = Bridges(bridges.low[:count], bridges.high[:count], *spanning)
        if self.problem.penalty is not None:
            score, gram = score - self.problem.penalty @ point.gamma, gram + self.problem.penalty
        objective, scratch = (
            -float(self.problem.penalty_at(point.gamma)),
            excess.new_empty(2, len(excess)),
        )
        return MarginalInformation(
            objective, score, gram, border, excess, coupling, bridges, scratch, missing=None
        )

    def _placed(self, point: Point, xi: Tensor) -> Point:
        row, parts = len(self.problem.Z), xi.split([each.effects for each in self._factors], 1)
        for factor, part in zip(self._factors, parts, strict=True):
            own = part.view(self.copies, factor.groups, -1).permute(2, 0, 1)[factor.entries[1]]
            block = self._plain.Z[row : row + len(own)].view(len(own), self.copies, -1)
            own = own.gather(2, factor.codes.expand_as(block))
            torch.mul(own, factor.columns[factor.entries[0], None], out=block)
            row += len(own)
        return point._replace(gamma=point.gamma[self._there])
