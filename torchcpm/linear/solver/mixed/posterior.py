"""The random effects' posterior, given the parameters: its mode, and its factored precision."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.derivatives import latent_ends
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.random_effects import Layout
from torchcpm.links import Link

_MOST_STEPS, _MOST_HALVINGS = 100, 30
_STEP = 1e-5


class PosteriorPrecision(NamedTuple):
    """Its Cholesky factor, in parts.

    Attributes:
        inverse: (G, d, d), the inverses of the largest factor's Cholesky blocks.
        across: (G d, width), its coupling with its unit's other effects, times ``inverse``.
        root: (units, width, width), the Cholesky factors of what that leaves of their part.
    """

    layout: Layout
    inverse: Tensor
    across: Tensor
    root: Tensor

    @classmethod
    def factor(
        cls, layout: Layout, d: int, A: Tensor, places: Tensor, W: Tensor
    ) -> "PosteriorPrecision":
        """``A`` and ``places`` are the rows' loadings, of which the first d are that factor's."""
        units, width, first = layout.units, layout.width, len(layout.homes)
        own, slots = places[:d], layout.slots[places[d:] - first]

        def products(a: Tensor, rows: Tensor, b: Tensor, columns: Tensor, *shape: int) -> Tensor:
            index, values = rows[:, None] * shape[1] + columns, (a * W)[:, None] * b
            total = A.new_zeros(shape[0] * shape[1])
            return total.scatter_add(0, index.flatten(), values.flatten()).view(shape)

        blocks = products(A[:d], own, A[:d], torch.arange(d, device=A.device)[:, None], first, d)
        inverse = _inverse_roots(blocks.view(-1, d, d) + A.new_ones(d).diag())
        if not width:
            return cls(layout, inverse, A.new_zeros(first, 0), A.new_zeros(1, 0, 0))
        across = products(A[:d], own, A[d:], slots % width, first, width)
        across = (inverse @ across.view(-1, d, width)).flatten(0, 1)
        explained = (
            across.T @ across
            if units == 1
            else layout.total((across[:, :, None] * across[:, None]).flatten(1))
        )
        left = products(A[d:], slots, A[d:], slots % width, units * width, width)
        left = (left - explained.view_as(left)).view(units, width, width)
        root, failed = torch.linalg.cholesky_ex(left + A.new_ones(width).diag())
        return cls(layout, inverse, across, root.masked_fill(failed[:, None, None] != 0, torch.nan))

    @property
    def half_log_determinant(self) -> Tensor:
        """NaN unless the curvature is positive."""
        return self.root.diagonal(0, 1, 2).log().sum() - self.inverse.diagonal(0, 1, 2).log().sum()

    def solve(self, b: Tensor) -> Tensor:
        (units, width, homes, slots), across = self.layout, self.across
        own, rest = b.split([len(homes), len(slots)])
        own = (self.inverse * own.view(len(self.inverse), 1, -1)).sum(2).flatten()
        if width:
            pull = own @ across if units == 1 else self.layout.total(own[:, None] * across)
            rest = b.new_zeros(units * width).scatter(0, slots, rest) - pull.flatten()
            rest = torch.cholesky_solve(rest.view(units, width, 1), self.root)[..., 0]
            own = own - (across @ rest[0] if units == 1 else (across * rest[homes]).sum(1))
            rest = rest.flatten()[slots]
        own = (self.inverse * own.view(len(self.inverse), -1, 1)).sum(1)
        return torch.cat([own.flatten(), rest])

    def whitened(self, loadings: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Parts whose inner products are covariances within a group and a unit; and the units."""
        (units, width, homes, slots), d = self.layout, self.inverse.shape[1]
        own = (self.inverse[places[0] // d] * loadings[:d].T[:, None]).sum(2)
        if not width:
            return own, own[:, :0], homes[places[0]]
        slots = slots[places[d:] - len(homes)]
        unit = (torch.cat([homes[places[:d]], slots // width]) * (loadings != 0)).amax(0)
        rest = own.new_zeros(len(own), width).scatter_add_(1, slots.T % width, loadings[d:].T)
        for k in range(d):
            rest -= own[:, k, None] * self.across[places[k]]
        if units == 1:
            return own, torch.linalg.solve_triangular(self.root[0], rest.T, upper=False).T, unit
        return (
            own,
            torch.linalg.solve_triangular(self.root[unit], rest[..., None], upper=False)[..., 0],
            unit,
        )


def _inverse_roots(blocks: Tensor) -> Tensor:
    if blocks.shape[1] == 1:
        return blocks.rsqrt()
    root, failed = torch.linalg.cholesky_ex(blocks)
    identity = blocks.new_ones(blocks.shape[1]).diag()
    inverse = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    return inverse.masked_fill(failed[:, None, None] != 0, torch.nan)


class ShiftedRows:
    """Results are weighted. An open end is never infinite here, so no derivative is NaN."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem = problem
        self._no_low, self._no_high = problem.open_ends(problem.first, problem.last)
        self._open = self._no_low | self._no_high
        log_scale = problem.log_scale(point.gamma)
        self._rate = 1.0 if log_scale is None else torch.exp(-log_scale)
        self._low, self._high, gap = latent_ends(problem, point)
        self._gap = (gap * self._rate).masked_fill(self._open, 1)

    def terms(self, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood, its slope in the shift, and minus its second derivative."""
        link, no_low, no_high, rate = self.problem.link, self._no_low, self._no_high, self._rate
        low = ((self._low - shift) * rate).masked_fill(no_low, 0)
        high = ((self._high - shift) * rate).masked_fill(no_high, 0)
        closed = link.log_between(
            low.masked_fill(self._open, 0), high.masked_fill(self._open, 1), self._gap
        )
        tail = torch.where(no_low, link.log_cdf(high), link.log_sf(low))
        log_prob = torch.where(self._open, tail.masked_fill(no_low & no_high, 0), closed)
        push_low, push_high = (
            (link.log_pdf(end) - log_prob).masked_fill(is_open, -1e3).exp()
            for end, is_open in ((low, no_low), (high, no_high))
        )
        slope = push_low - push_high
        bend = _log_pdf_slope(link, low) * push_low - _log_pdf_slope(link, high) * push_high
        weights = 1.0 if self.problem.weights is None else self.problem.weights
        curvature = (bend.nan_to_num(0) + slope.square()) * (rate * rate * weights)
        return log_prob * weights, slope * (rate * weights), curvature


def _log_pdf_slope(link: Link, z: Tensor) -> Tensor:
    if z.requires_grad and type(link).log_pdf_slope is Link.log_pdf_slope:
        return torch.autograd.grad(link.log_pdf(z).sum(), z, create_graph=True)[0]
    return link.log_pdf_slope(z)


class JointDensity:
    """The log density of the outcomes and of xi, at one point. Autograd can follow it."""

    def __init__(self, problem: Problem, point: Point) -> None:
        assert problem.random is not None
        self.rows = ShiftedRows(problem, point)
        self.factors = problem.random.factors
        self.loadings = problem.random.loadings(point.gamma)
        self.places = problem.random.places()
        self._layout = problem.random.layout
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

    def curvature(self, by_row: Tensor) -> PosteriorPrecision:
        d = len(self.factors[0].columns)
        return PosteriorPrecision.factor(self._layout, d, self.loadings, self.places, by_row)

    def positive_curvature(self, by_row: Tensor) -> PosteriorPrecision:
        """The true one if it is positive, as it always is under a log-concave link."""
        exact = self.curvature(by_row)
        return (
            exact if exact.half_log_determinant.isfinite() else self.curvature(by_row.clamp(min=0))
        )

    @torch.no_grad()
    def mode(
        self, start: Tensor | None = None, tolerance: float = 1e-9
    ) -> tuple[Tensor, PosteriorPrecision]:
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


class Posterior:
    """The modes of xi, and the curvature there."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self.mode, self.curvature = JointDensity(problem, point).mode()

    @cached_property
    def slopes(self) -> Tensor:
        """(effects, len(gamma) + 1): how the modes move with gamma, and with a shift of A."""
        gamma, (values, gaps) = self.point

        def pull(move: Tensor) -> Tensor:
            joint = JointDensity(
                self.problem, Point(gamma + move[:-1], Cutpoints(values + move[-1], gaps))
            )
            return joint.gradient(self.mode, joint.terms(self.mode)[1])

        moves = gamma.new_full((len(gamma) + 1,), _STEP).diag()
        changes = [self.curvature.solve(pull(move) - pull(-move)) for move in moves]
        return torch.stack(changes, 1) / (2 * _STEP)
