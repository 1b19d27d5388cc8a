"""The log-likelihood as a function of eta alone, with the cutpoints maximised out.

Near a point, maximising over the cutpoints is one solve with their tridiagonal block T. What is
left has the curvature P = diag(excess) - B' inv(T) B in eta, which is applied but never formed.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.likelihood import Cutpoints, RowDerivatives
from torchcpm.linear.solver.cutpoint_system import Bridges, CutpointSystem, NotPositiveDefiniteError
from torchcpm.linear.solver.derivatives import by_block
from torchcpm.linear.solver.problem import Point, Problem

# Of conjugate gradients, under interval censoring. An error only slows Newton's method.
_ACCURACY = 1e-6
# A cutpoint far from the rows on both sides has none but rounding error.
_LEAST_CURVATURE = 1e-13
# With intervals and up to this many cutpoints, a dense factor beats conjugate gradients.
MOST_DENSE = 400


class Likelihood:
    """A problem without predictors, to be evaluated at one eta after another."""

    def __init__(self, problem: Problem) -> None:
        self._eta = problem.Z.new_empty(len(problem))
        self._scratch = problem.Z.new_empty(2, problem.cells + 1)
        self._no_gamma = problem.Z.new_empty(0)
        # Its offset is overwritten in place, which keeps all that a problem caches about its rows.
        self.problem = replace(problem, offset=self._eta)

    def at(self, eta: Tensor, cutpoints: Cutpoints, caution: float = 0.0) -> "Profile":
        """A ``caution`` of 1 overstates all flat or negative curvature, which gives a safe step."""
        self._eta.copy_(eta)
        rows = self._derivatives(cutpoints, cautious=False)
        if caution:
            safe = self._derivatives(cutpoints, cautious=True)
            rows.excess_low.lerp_(safe.excess_low, caution)
            rows.excess_high.lerp_(safe.excess_high, caution)
        if self.problem.weights is not None:
            rows = RowDerivatives(*(field.mul_(self.problem.weights) for field in rows))
        return Profile(self.problem, eta, cutpoints, rows)

    def _derivatives(self, cutpoints: Cutpoints, cautious: bool) -> RowDerivatives:
        point = Point(self._no_gamma, cutpoints)
        parts = [rows for _, rows, _ in by_block(self.problem, point, self._scratch, cautious)]
        if len(parts) == 1:
            return parts[0]
        return RowDerivatives(*map(torch.cat, zip(*parts, strict=True)))


class Profile:
    """The derivatives at one point. Use them only if it ``is_concave``."""

    def __init__(
        self, problem: Problem, eta: Tensor, cutpoints: Cutpoints, rows: RowDerivatives
    ) -> None:
        self.problem = problem
        self.eta = eta
        self.cutpoints = cutpoints
        self.rows = rows
        self.loglik = float(rows.log_prob.sum())

    @property
    def is_concave(self) -> bool:
        """In the cutpoints. A link such as the cauchit need not be."""
        try:
            return abs(self.decrement) < torch.inf
        except NotPositiveDefiniteError:
            return False

    @cached_property
    def _system(self) -> "CutpointSystem | _DenseSystem":
        problem, rows = self.problem, self.rows
        adjacent, bridges = rows.coupling, None
        if problem.spans_cells:
            adjacent = adjacent * (problem.first == problem.last)
        if (far := problem.bridge_rows) is not None:
            low, high = problem.first[far] - 1, problem.last[far]
            bridges = Bridges.between(low, high, rows.coupling[far], self.cutpoints)
        coupling = adjacent.new_zeros(problem.cells + 1)
        problem.all_rows.add_to_ends(coupling, adjacent, None)
        excess = problem.to_cutpoints(rows.excess_low, rows.excess_high) + _LEAST_CURVATURE
        if bridges is not None and len(excess) <= MOST_DENSE:
            return _DenseSystem(excess, coupling[1:-2], bridges)
        return CutpointSystem.build(excess, coupling[1:-2], bridges)

    @cached_property
    def _cutpoint_score(self) -> Tensor:
        return self.problem.to_cutpoints(-self.rows.push_low, self.rows.push_high)

    @cached_property
    def _own_step(self) -> Tensor:
        return self._system.solve(self._cutpoint_score, _ACCURACY)

    @cached_property
    def decrement(self) -> float:
        """Twice what the cutpoints would gain if eta stayed as it is."""
        return float(self._cutpoint_score @ self._own_step)

    @cached_property
    def score(self) -> Tensor:
        """The gradient (n,) in eta, once the cutpoints have taken their own Newton step."""
        return self._add_at_rows(self.rows.push_low - self.rows.push_high, self._own_step, 1)

    def cutpoint_step(self, change: Tensor) -> Tensor:
        """The cutpoints' Newton step (K - 1,), when eta changes by so much (n,)."""
        return self._following(change).add_(self._own_step)

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply (m, n) by the curvature P."""
        excess = self.rows.excess_low + self.rows.excess_high
        product = vectors * excess
        for block in bounded_blocks(len(vectors), 8 * len(excess), excess.device):
            self._add_at_rows(product[block], self._following(vectors[block]), -1)
        return product

    def _following(self, change: Tensor) -> Tensor:
        """How the best cutpoints (..., K - 1) follow a change (..., n) in eta."""
        low, high = change * self.rows.excess_low, change * self.rows.excess_high
        return self._system.solve(self.problem.to_cutpoints(low, high), _ACCURACY)

    def _add_at_rows(self, out: Tensor, moves: Tensor, sign: int) -> Tensor:
        low, high = self.problem.all_rows.at_ends(torch.constant_pad_nd(moves, (1, 1)))
        out.addcmul_(low, self.rows.excess_low, value=sign)
        return out.addcmul_(high, self.rows.excess_high, value=sign)


class _DenseSystem:
    """The matrix of a ``CutpointSystem`` with bridges, written out and factored."""

    def __init__(self, excess: Tensor, coupling: Tensor, bridges: Bridges) -> None:
        links = coupling.diag(1).index_put_((bridges.low, bridges.high), bridges.coupling, True)
        links = links + links.T
        self._root, failed = torch.linalg.cholesky_ex((excess + links.sum(1)).diag() - links)
        if failed:
            raise NotPositiveDefiniteError

    def solve(self, b: Tensor, accuracy: float) -> Tensor:
        return torch.cholesky_solve(b.reshape(-1, len(self._root)).T, self._root).T.reshape(b.shape)
