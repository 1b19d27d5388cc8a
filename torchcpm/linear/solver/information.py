"""The score and observed information of a linear fit, and the Newton step that they give.

The information is [[T, -B'], [-B, A]], with T for the cutpoints and A for gamma. Eliminating
the cutpoints leaves the p x p Schur complement S = A - B inv(T) B'.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import inner_products
from torchcpm.likelihood import RowDerivatives, row_derivatives
from torchcpm.linear.solver.cutpoint_system import (
    EXACT,
    Bridges,
    CutpointSystem,
    NotPositiveDefiniteError,
)
from torchcpm.linear.solver.problem import Block, Point, Problem


class Step(NamedTuple):
    """A Newton step. ``decrement`` is twice the gain that it predicts."""

    gamma: Tensor
    cutpoints: Tensor
    decrement: float
    schur: Tensor


@dataclass
class Information:
    """The penalised log-likelihood and its derivatives at one point.

    Attributes:
        border: (p + 1, K - 1): B, then the cutpoints' score. Solving overwrites it.
        scratch: (2, K - 1), in which the factor of T may be kept.
    """

    objective: float
    score: Tensor
    gram: Tensor
    border: Tensor
    excess: Tensor
    coupling: Tensor
    bridges: Bridges | None
    scratch: Tensor

    def eliminate(self, accuracy: float = EXACT) -> tuple[CutpointSystem, Tensor, Tensor]:
        """The factored T, and the results of its ``reduce_`` on the border."""
        system = CutpointSystem.build(self.excess, self.coupling, self.bridges, self.scratch)
        return system, *system.reduce_(self.border, accuracy)

    def step(self, damping: float = 0.0, accuracy: float = EXACT) -> Step:
        system, products, rows = self.eliminate(accuracy)
        schur = self.gram - products[:-1, :-1]
        damped = schur + damping * self.gram.diagonal().diag() if damping else schur
        root, failed = torch.linalg.cholesky_ex(damped)
        score = self.score + products[:-1, -1]
        gamma = torch.cholesky_solve(score[:, None], root)[:, 0]
        decrement = float(score @ gamma + products[-1, -1])
        if failed or not 0 <= decrement < torch.inf:
            raise NotPositiveDefiniteError
        return Step(gamma, system.finish_(pad(gamma, (0, 1), value=1) @ rows), decrement, schur)


def all_derivatives(problem: Problem, point: Point) -> RowDerivatives:
    """Unweighted derivatives of each row's log-likelihood."""
    parts = [
        part for _, part in _derivatives(problem, point, problem.Z.new_empty(2, problem.cells + 1))
    ]
    return RowDerivatives(*(torch.cat(field) for field in zip(*parts, strict=True)))


def _derivatives(
    problem: Problem, point: Point, scratch: Tensor, cautious: bool = False
) -> Iterator[tuple[Block, RowDerivatives]]:
    values, (edges, gaps) = point.cutpoints.values, scratch
    # Open ends get finite stand-ins, which row_derivatives ignores.
    torch.cat([values[:1] - 1, values, values[-1:] + 1], out=edges)
    torch.cat([values.new_ones(1), point.cutpoints.gaps, values.new_ones(2)], out=gaps)
    for block in problem.blocks:
        rows, (low, high), gap = block.rows, block.at_ends(edges), block.at_first(gaps)
        if problem.spans_cells:
            gap = torch.where(problem.first[rows] == problem.last[rows], gap, high - low)
        eta = problem.eta(point.gamma, rows)
        low, high = low - eta, high - eta
        d = row_derivatives(problem.link, low, high, gap, block.open_rows)
        if cautious:
            # At least the curvature of a parabola with the row's slope and its peak near zero.
            pull = (d.push_high - d.push_low).abs_().add_(1e-10) / 2
            no_low, no_high, _ = block.open_rows
            d.excess_low.clamp_(min=pull / (1 + low.abs())).index_fill_(0, no_low, 0)
            d.excess_high.clamp_(min=pull / (1 + high.abs())).index_fill_(0, no_high, 0)
        yield block, d


class Evaluator:
    """Computes the information at point after point, in buffers that each call reuses."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._table = problem.Z.new_empty(len(problem.Z) + 3, problem.cells + 1)
        self._scratch = problem.Z.new_empty(2, problem.cells + 1)
        longest = max(block.rows.stop - block.rows.start for block in problem.blocks)
        self._product = problem.Z.new_empty(len(problem.Z), longest)

    def __call__(self, point: Point, cautious: bool = False) -> Information:
        """``cautious`` overstates flat or negative curvature, which gives a safe step."""
        problem, p = self.problem, len(self.problem.Z)
        table = self._table.zero_()
        border, cut_score, excess, coupling = table[:p], table[p], table[p + 1], table[p + 2]
        loglik, score, gram = table.new_zeros(()), table.new_zeros(p), table.new_zeros(p, p)
        spanning = []
        for block, d in _derivatives(problem, point, self._scratch, cautious):
            rows = block.rows
            if problem.weights is not None:
                d = RowDerivatives(*(field.mul_(problem.weights[rows]) for field in d))
            Z = problem.Z[:, rows]
            loglik += d.log_prob.sum()
            score.addmv_(Z, d.push_low - d.push_high)
            block.add_to_ends(cut_score, d.push_low.neg_(), d.push_high)
            block.add_to_ends(excess, d.excess_low, d.excess_high)
            product = self._product[:, : Z.shape[1]]
            block.add_products(border, Z, d.excess_low, d.excess_high, product)
            gram += inner_products(torch.mul(Z, d.excess_low + d.excess_high, out=product), Z)
            adjacent = d.coupling
            if problem.spans_cells:
                spanning.append(d.coupling)
                adjacent = adjacent * (problem.first[rows] == problem.last[rows])
            block.add_to_ends(coupling, adjacent, None)
        if problem.penalty is not None:
            score -= problem.penalty @ point.gamma
            gram += problem.penalty
        bridges, far = None, problem.bridge_rows
        if far is not None:
            ends = problem.first[far] - 1, problem.last[far]
            bridges = Bridges.between(*ends, torch.cat(spanning)[far], point.cutpoints)
        objective = float(loglik - problem.penalty_at(point.gamma))
        inner = table[: p + 1, 1:-1], excess[1:-1], coupling[1:-2]
        return Information(objective, score, gram, *inner, bridges, self._scratch[:, 1:-1])
