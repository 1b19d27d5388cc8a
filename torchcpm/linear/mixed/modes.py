"""The most probable random effects, given the parameters, and the curvature about them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.linear.mixed.rows import ShiftedRows
from torchcpm.linear.solver.problem import Point, Problem

_MOST_STEPS, _MOST_HALVINGS = 100, 30


class Curvature(NamedTuple):
    """I + A' W A, factored. The first factor's part is block diagonal, and the rest is dense.

    Attributes:
        inverse: (G, d, d), the inverses of those blocks' Cholesky factors.
        across: (G d, m), the coupling with the other m effects, times ``inverse``.
        root: (m, m), the Cholesky factor of what that leaves of their part.
    """

    inverse: Tensor
    across: Tensor
    root: Tensor

    @property
    def half_log_determinant(self) -> Tensor:
        """NaN unless the curvature is positive."""
        return self.root.diagonal().log().sum() - self.inverse.diagonal(0, 1, 2).log().sum()

    def solve(self, b: Tensor) -> Tensor:
        own, rest = b.split(list(self.across.shape))
        own = (self.inverse * own.view(len(self.inverse), 1, -1)).sum(2).flatten()
        if len(rest):
            rest = torch.cholesky_solve((rest - own @ self.across)[:, None], self.root)[:, 0]
            own = own - self.across @ rest
        return torch.cat(
            [(self.inverse * own.view(len(self.inverse), -1, 1)).sum(1).flatten(), rest]
        )

    def whitened(self, loadings: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
        """Two parts, whose inner products are covariances: by first-factor group, and shared."""
        d, (first, others) = self.inverse.shape[1], self.across.shape
        own = (self.inverse[places[0] // d] * loadings[:d].T[:, None]).sum(2)
        rest = own.new_zeros(len(own), others).scatter_add_(1, places[d:].T - first, loadings[d:].T)
        for k in range(d if others else 0):
            rest -= own[:, k, None] * self.across[places[k]]
        return own, torch.linalg.solve_triangular(self.root, rest.T, upper=False).T


class Joint:
    """The log density of the outcomes and of xi, at one point. Autograd can follow it."""

    def __init__(self, problem: Problem, point: Point) -> None:
        assert problem.random is not None
        self.rows, self.factors = ShiftedRows(problem, point), problem.random.factors
        self.loadings, self.places = problem.random.loadings(point.gamma), problem.random.places()
        self.size = sum(each.effects for each in self.factors)

    def terms(self, xi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own = xi.gather(0, self.places.flatten()).view_as(self.places)
        return self.rows.terms((self.loadings * own).sum(0))

    def heights(self, xi: Tensor, log_prob: Tensor) -> Tensor:
        """One for each independent unit: a group, or with several factors all the rows."""
        lead, *others = self.factors
        if others:
            return (log_prob.sum() - xi @ xi / 2)[None]
        return (xi.view(lead.groups, -1).square().sum(1) / -2).scatter_add(0, lead.codes, log_prob)

    def gradient(self, xi: Tensor, slope: Tensor) -> Tensor:
        return (-xi).scatter_add(0, self.places.flatten(), (self.loadings * slope).flatten())

    def curvature(self, by_row: Tensor) -> Curvature:
        lead, A = self.factors[0], self.loadings
        d, others = len(lead.columns), self.size - lead.effects
        own, rest = self.places[:d], self.places[d:] - lead.effects

        def products(a: Tensor, rows: Tensor, b: Tensor, columns: Tensor, *shape: int) -> Tensor:
            index, values = rows[:, None] * shape[1] + columns, (a * by_row)[:, None] * b
            total = A.new_zeros(shape[0] * shape[1])
            return total.scatter_add(0, index.flatten(), values.flatten()).view(shape)

        within = torch.arange(d, device=A.device)[:, None]
        blocks = products(A[:d], own, A[:d], within, lead.effects, d).view(-1, d, d)
        inverse = _inverse_roots(blocks + A.new_ones(d).diag())
        across = products(A[:d], own, A[d:], rest, lead.effects, others)
        across = (inverse @ across.view(lead.groups, d, others)).flatten(0, 1) if others else across
        left = products(A[d:], rest, A[d:], rest, others, others) - across.T @ across
        root, failed = torch.linalg.cholesky_ex(left + A.new_ones(others).diag())
        return Curvature(inverse, across, root.masked_fill(failed != 0, torch.nan))

    def positive_curvature(self, by_row: Tensor) -> Curvature:
        """The true one if it is positive, as it always is under a log-concave link."""
        exact = self.curvature(by_row)
        return (
            exact if exact.half_log_determinant.isfinite() else self.curvature(by_row.clamp(min=0))
        )

    @torch.no_grad()
    def mode(
        self, start: Tensor | None = None, tolerance: float = 1e-9
    ) -> tuple[Tensor, Curvature]:
        """By Newton's method, in which each unit halves its own step until it gains."""
        xi = self.loadings.new_zeros(self.size) if start is None else start
        log_prob, slope, by_row = self.terms(xi)
        height = self.heights(xi, log_prob)
        if start is not None and not height.isfinite().all():
            return self.mode(None, tolerance)
        for _ in range(_MOST_STEPS):
            curvature = self.positive_curvature(by_row)
            step = curvature.solve(self.gradient(xi, slope)).view(len(height), -1)
            if not step.abs().max() > tolerance:
                break
            step = step * (4 / step.abs().amax(1, keepdim=True)).clamp(max=1)
            for _ in range(_MOST_HALVINGS):
                trial = xi + step.flatten()
                log_prob, slope, by_row = self.terms(trial)
                found = self.heights(trial, log_prob)
                worse = ~(found >= height - 1e-11 * (1 + height.abs()))
                if not worse.any():
                    break
                step = torch.where(worse[:, None], step / 2, step)
            xi, height = trial, found
        return xi, curvature


def _inverse_roots(blocks: Tensor) -> Tensor:
    if blocks.shape[1] == 1:
        return blocks.rsqrt()
    root, failed = torch.linalg.cholesky_ex(blocks)
    identity = blocks.new_ones(blocks.shape[1]).diag()
    inverse = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    return inverse.masked_fill(failed[:, None, None] != 0, torch.nan)
