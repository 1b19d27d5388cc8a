"""Given xi, a mixed model is a plain one in which theta has columns of its own."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcpm.linear.solver.cutpoint_system import Bridges
from torchcpm.linear.solver.derivatives import all_derivatives
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.mixed.information import Marginal
from torchcpm.linear.solver.problem import Point, Problem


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
            further = -(extras.low * (low + high) + extras.rise * high)
            by_gamma = torch.cat([by_gamma, further])[self._here]
        found = [each.unflatten(-1, shape) for each in (d.log_prob, low, high, by_gamma)]
        log_prob, low, high, by_gamma = found if weights is None else [v * weights for v in found]
        return log_prob, low, high, by_gamma

    def information(
        self, point: Point, nodes: list[tuple[Tensor, Tensor | float]], cautious: bool
    ) -> Marginal:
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
        return Marginal(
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
