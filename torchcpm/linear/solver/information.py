"""The score and observed information of a linear fit, and the Newton step that they give.

The information is [[T, -B'], [-B, A]], with T for the cutpoints and A for gamma. Eliminating
the cutpoints leaves the p x p Schur complement S = A - B inv(T) B'.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy.linalg.lapack import dposv
from torch import Tensor

from torchcpm.backend import inner_products, uses_shortcuts
from torchcpm.likelihood import RowDerivatives
from torchcpm.linear.solver.blocks import Block
from torchcpm.linear.solver.cutpoint_system import (
    EXACT,
    Bridges,
    CutpointSystem,
    NotPositiveDefiniteError,
)
from torchcpm.linear.solver.derivatives import Extras, by_block
from torchcpm.linear.solver.problem import Point, Problem

# Up to this size, the overhead of torch's calls is most of a solve, so the CPU calls LAPACK.
_FEW_COLUMNS = 64


class Eliminated(NamedTuple):
    """The factored T, and the rows that its ``finish_`` makes into B inv(T)."""

    system: CutpointSystem
    rows: Tensor


class Step(NamedTuple):
    """A Newton step. ``decrement`` is twice the gain that it predicts.

    ``eliminated`` lies in the evaluator's buffers, so it holds only until the next evaluation.
    """

    gamma: Tensor
    cutpoints: Tensor
    decrement: float
    schur: Tensor
    eliminated: Eliminated | None = None


@dataclass
class Information:
    """The penalised log-likelihood and its derivatives at one point.

    Attributes:
        border: (p + 1, K - 1): B, then the cutpoints' score. Solving overwrites it.
        scratch: (2, K - 1), in which the factor of T may be kept.
        firm: The excess and coupling before any windows weakened them, for preconditioning.
        noise: How far the objective may fall on a step that its derivatives call for.
    """

    objective: float
    score: Tensor
    gram: Tensor
    border: Tensor
    excess: Tensor
    coupling: Tensor
    bridges: Bridges | None
    scratch: Tensor
    firm: tuple[Tensor, Tensor] | None = None
    noise: float = 0.0

    def eliminate(self, accuracy: float = EXACT) -> tuple[CutpointSystem, Tensor, Tensor]:
        """The factored T, and the results of its ``reduce_`` on the border."""
        system = CutpointSystem.build(
            self.excess, self.coupling, self.bridges, self.scratch, self.firm
        )
        return system, *system.reduce_(self.border, accuracy)

    def inverse(self, damping: float) -> Callable[[Tensor], Tensor]:
        """Multiplies a vector, of gamma and then the cutpoints, by the inverse information."""
        system, products, rows = self.eliminate()
        schur = self.gram - products[:-1, :-1] + damping * self.gram.diagonal().diag()
        (root, failed), drift = torch.linalg.cholesky_ex(schur), system.finish_(rows[:-1])
        if failed:
            raise NotPositiveDefiniteError

        def times(vector: Tensor) -> Tensor:
            own, by_cutpoint = vector.split([len(schur), drift.shape[1]])
            gamma = torch.cholesky_solve((own + drift @ by_cutpoint)[:, None], root)[:, 0]
            return torch.cat([gamma, system.solve(by_cutpoint[None])[0] + gamma @ drift])

        return times

    def rough_step(self, schur: Tensor) -> Step:
        """With a guess at the Schur complement, which spares the two products that cost most."""
        system = CutpointSystem.build(self.excess, self.coupling, None, self.scratch)
        rows = system.band.forward_(self.border)
        return self._solved(system, rows, rows @ rows[-1], schur, schur)

    def step(self, damping: float = 0.0, accuracy: float = EXACT) -> Step:
        system, products, rows = self.eliminate(accuracy)
        schur = self.gram - products[:-1, :-1]
        damped = schur + damping * self.gram.diagonal().diag() if damping else schur
        return self._solved(system, rows, products[:, -1], schur, damped)

    def _solved(
        self,
        system: CutpointSystem,
        rows: Tensor,
        with_score: Tensor,
        schur: Tensor,
        damped: Tensor,
    ) -> Step:
        gamma, decrement = _newton_step(damped, self.score, with_score)
        if not 0 <= decrement < torch.inf:
            raise NotPositiveDefiniteError
        border = rows[:-1]
        cutpoints = system.finish_(torch.addmv(rows[-1], border.T, gamma))
        return Step(gamma, cutpoints, decrement, schur, Eliminated(system, border))


def _newton_step(schur: Tensor, score: Tensor, with_score: Tensor) -> tuple[Tensor, float]:
    """Gamma's step and the decrement, which is NaN unless ``schur`` is positive definite.

    ``with_score`` is what the cutpoints' score adds to gamma's, and then to the decrement.
    """
    score = score + with_score[:-1]
    if uses_shortcuts(score.device) and 0 < score.shape[0] <= _FEW_COLUMNS:
        _, step, failed = dposv(schur.numpy(), score.numpy())
        gamma = torch.from_numpy(step)
    else:
        root, failed = torch.linalg.cholesky_ex(schur)
        gamma = torch.cholesky_solve(score[:, None], root)[:, 0]
    return gamma, torch.nan if failed else float(score.dot(gamma)) + float(with_score[-1])


class Evaluator:
    """Computes the information at point after point, in buffers that each call reuses."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.size = size = sum(problem.sizes)
        self._table = table = problem.Z.new_empty(size + 3, problem.cells + 1)
        self._scratch = problem.Z.new_empty(2, problem.cells + 1)
        longest = max(block.rows.stop - block.rows.start for block in problem.blocks)
        self._product = problem.Z.new_empty(problem.sizes[0], longest)
        # In a small fit, making a view costs as much as arithmetic, so each is made once.
        self._location_rows = table[: problem.sizes[0]]
        self._cutpoint_rows = _, excess, coupling = table[size:].unbind()
        self._inner = table[: size + 1, 1:-1], excess[1:-1], coupling[1:-2]
        self._inner_scratch = self._scratch[:, 1:-1]

    def __call__(self, point: Point, cautious: bool = False, rough: bool = False) -> Information:
        """``cautious`` overstates flat or negative curvature, which gives a safe step.

        ``rough`` leaves the Gram matrix unfinished, so it suits only a rough step.
        """
        problem, size, table = self.problem, self.size, self._table.zero_()
        score, gram = table.new_zeros(size), table.new_zeros(size, size)
        _, excess, coupling = self._inner
        firm, spanning, logliks = None, [], []
        if problem.edges is not None:
            excess += problem.segments.idle
        for contribution, sign in problem.contributions:
            if sign < 0 and any(each.bridge_rows is not None for each, _ in problem.contributions):
                firm = excess.clone(), coupling.clone()
            couplings = []
            for block, d, extras in by_block(contribution, point, self._scratch, cautious):
                if problem.weights is not None:
                    d = RowDerivatives(*(field.mul_(problem.weights[block.rows]) for field in d))
                if sign < 0:
                    # A window's curvature is negative, so the safe step leaves it out.
                    for field, factor in zip(
                        d, [-1] * 3 + [0 if cautious else -1] * 3, strict=True
                    ):
                        field.mul_(factor)
                logliks.append(d.log_prob.sum())
                if extras is not None:
                    self._add_extras(block, d, extras, score, gram, cautious)
                self._add_location(contribution, block, d, score, None if rough else gram)
                if contribution.bridge_rows is not None:
                    couplings.append(d.coupling)
            if (far := contribution.bridge_rows) is not None:
                spanning.append(
                    (contribution.first[far] - 1, contribution.last[far], torch.cat(couplings)[far])
                )
        if problem.penalty is not None:
            score -= problem.penalty @ point.gamma
            gram += problem.penalty
        bridges = None
        if spanning:
            low, high, strength = map(torch.cat, zip(*spanning, strict=True))
            bridges = Bridges.between(low, high, strength, point.cutpoints)
        objective = sum(map(float, logliks)) - float(problem.penalty_at(point.gamma))
        return Information(objective, score, gram, *self._inner, bridges, self._inner_scratch, firm)

    def _add_location(
        self,
        contribution: Problem,
        block: Block,
        d: RowDerivatives,
        score: Tensor,
        gram: Tensor | None,
    ) -> None:
        rows, Z, product = block.rows, block.Z, self._product
        (p, count), (cut_score, excess, coupling) = Z.shape, self._cutpoint_rows
        if p < self.size:
            score, gram = score[:p], None if gram is None else gram[:p, :p]
        if count < product.shape[1]:
            product = product[:, :count]
        score.addmv_(Z, d.push_low - d.push_high)
        block.add_to_ends(cut_score, d.push_low.neg_(), d.push_high)
        block.add_to_ends(excess, d.excess_low, d.excess_high)
        block.add_products(self._location_rows, d.excess_low, d.excess_high, product)
        if gram is not None:
            gram += inner_products(torch.mul(Z, d.excess_low + d.excess_high, out=product), Z)
        adjacent = d.coupling
        if contribution.spans_cells:
            adjacent = adjacent * (contribution.first[rows] == contribution.last[rows])
        block.add_to_ends(coupling, adjacent, None)

    def _add_extras(
        self,
        block: Block,
        d: RowDerivatives,
        extras: Extras,
        score: Tensor,
        gram: Tensor,
        cautious: bool,
    ) -> None:
        problem, p = self.problem, len(self.problem.Z)
        Z, shift = block.Z, d.push_low - d.push_high
        scores = (extras.low * shift).addcmul_(extras.rise, d.push_high, value=-1)
        at_low, at_high = extras.low * d.excess_low, extras.high * d.excess_high
        both, tension = at_low + at_high, extras.rise * d.coupling
        at_low -= tension
        at_high += tension
        inner = inner_products(extras.low, both) + inner_products(extras.rise, at_high)
        if problem.U is not None and not cautious:
            # A scale makes the ends curve in the parameters, which adds multiples of the scores.
            U, scale = problem.U[:, block.rows], slice(-len(problem.U), None)
            at_low[scale].addcmul_(U, d.push_low)
            at_high[scale].addcmul_(U, d.push_high, value=-1)
            both[scale].addcmul_(U, shift)
            curved = inner_products(scores, U)
            inner[:, scale] += curved
            inner[scale, : scale.start] += curved[: scale.start].T
        across = inner_products(Z, both)
        score[p:] += scores.sum(1)
        gram[:p, p:] += across
        gram[p:, :p] += across.T
        gram[p:, p:] += inner
        block.add_to_ends(self._table[p : self.size], at_low, at_high)
