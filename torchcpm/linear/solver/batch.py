"""Newton's method for many fits at once. One that it cannot vouch for goes to the single solver."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints, OpenRows, RowDerivatives, row_derivatives
from torchcpm.linear.solver import policy
from torchcpm.linear.solver.blocks import FEW_EDGES, by_edge
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.start import FAR_OUT, LEAST_UNEXPLAINED
from torchcpm.linear.solver.tridiagonal import factor_each
from torchcpm.links import Link
from torchcpm.outcomes import nudged
from torchcpm.outcomes.nonparametric import rows_per_mass, totals
from torchcpm.outcomes.sorting import rough_order

_SELF_CONSISTENCY_STEPS = 12
EXACT, LEFT, RIGHT, MISSING = range(4)
_MOST_EVALUATIONS = 30
# The rows of a batch that fit the CPU's cache, and the numbers of one that fill another device.
_CPU_ROWS, _CPU_NUMBERS, _DEVICE_NUMBERS = 2**16, 2**19, 2**26


class Batch(NamedTuple):
    """As ``Problem``, with no row closed at both ends that spans cells.

    Attributes:
        Z: (p, m, n), best with each fit's numbers together in memory.
        first, last, weights, offset: (m, n). A missing row spans every cell.
        cells: (m, 1), each fit's K. Tables are padded to the greatest.
    """

    Z: Tensor
    first: Tensor
    last: Tensor
    cells: Tensor
    weights: Tensor | None
    offset: Tensor | None

    @classmethod
    def of(cls, problems: list[Problem]) -> "Batch":
        def stacked(name: str) -> Tensor | None:
            parts = [getattr(each, name) for each in problems]
            return None if parts[0] is None else torch.stack(parts)

        first, last = (
            torch.stack([getattr(each, end) for each in problems]) for end in ("first", "last")
        )
        cells = first.new_tensor([[each.cells] for each in problems])
        Z = torch.stack([each.Z for each in problems]).transpose(0, 1)
        return cls(Z, first, last, cells, stacked("weights"), stacked("offset"))

    def take(self, fits: Tensor) -> "Batch":
        rest = (None if each is None else each[fits] for each in self[1:])
        return Batch(self.Z.transpose(0, 1)[fits].transpose(0, 1), *rest)  # type: ignore[arg-type]

    def open_rows(self) -> OpenRows:
        """Positions among all m n rows."""
        below, above = self.first == 0, self.last == self.cells - 1
        return OpenRows(
            *(marks.flatten().nonzero()[:, 0] for marks in (below, above, below & above))
        )

    def counts(self) -> Tensor:
        """(m, n): each row's weight, or zero if it says nothing."""
        informative = ((self.first > 0) | (self.last < self.cells - 1)).double()
        return informative if self.weights is None else informative * self.weights

    def marginal_cdf(self, size: int) -> Tensor:
        """(m, size), at each cutpoint; only near it if rows span cells."""
        counts = self.counts()
        if not ((self.first != self.last) & (counts > 0)).any():
            masses = totals(self.first, counts, size + 1)
        else:
            masses = (torch.arange(size + 1, device=counts.device) < self.cells).double()
            for _ in range(_SELF_CONSISTENCY_STEPS):
                masses = masses * rows_per_mass(masses, self.first, self.last, counts).clamp(min=0)
        return (masses.cumsum(1) / masses.sum(1, keepdim=True))[:, :size]


class BatchCells(NamedTuple):
    """``order``, ``first`` and ``last`` are (m, n), and ``sizes`` (m, 1).

    ``simple`` (m,) is false where mass may lie between the exact values, which these cells omit.
    """

    order: Tensor
    first: Tensor
    last: Tensor
    sizes: Tensor
    simple: Tensor


def as_points(
    low: Tensor, high: Tensor, lower: Tensor | float, upper: Tensor | float, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Each row's one finite end and its kind, once censored at the bounds."""
    kind = (low == -torch.inf) * LEFT + (high == torch.inf) * RIGHT
    value = torch.where(kind == LEFT, high, low)
    under, over = nudged(value, -tolerance) <= lower, nudged(value, tolerance) >= upper
    # Y > l says nothing if l lies below the bound.
    vacuous = (kind == RIGHT) & (nudged(value, tolerance) < lower)
    under, over = under & (kind != RIGHT), over & (kind != LEFT)
    kind = kind.masked_fill(under, LEFT).masked_fill_(over, RIGHT)
    kind.masked_fill_(vacuous | ~value.isfinite(), MISSING)
    value = torch.where(under, lower, torch.where(over, upper, value))
    return value.masked_fill_(kind == MISSING, torch.inf), kind


def find_cells(value: Tensor, kind: Tensor, tolerance: float) -> BatchCells:
    order = rough_order(value)
    value, kind = value.gather(1, order), kind.gather(1, order)
    run = pad(nudged(value[:, 1:], -tolerance) > value[:, :-1], (1, 0)).cumsum(1)
    if ((run.diff() == 0) & (kind.diff() < 0)).any():
        # Among ties, a censored row must follow the exact ones.
        again = (4 * run + kind).argsort(dim=1)
        order, kind = order.gather(1, again), kind.gather(1, again)
    exact, left, right, missing = (kind == each for each in (EXACT, LEFT, RIGHT, MISSING))
    seen = (exact & pad(run.diff() > 0, (1, 0), value=True)).cumsum(1)
    levels = seen[:, -1:]
    below, above = (left & (seen == 0)).any(1, True), (right & (seen == levels)).any(1, True)
    cell, count = seen + below - 1, levels + below + above
    first = torch.where(right, cell + 1, cell).masked_fill_(left | missing, 0)
    last = torch.where(right | missing, count - 1, cell)
    return BatchCells(order, first, last, count, ~(right[:, :-1] & left[:, 1:]).any(1))


class Solutions(NamedTuple):
    """``solved`` (m,) marks the fits for which the rest holds."""

    solved: Tensor
    point: Point
    loglik: Tensor
    schur: Tensor


class _Fits:
    """A batch, with what every evaluation of it shares."""

    def __init__(self, batch: Batch, link: Link, size: int, buffers: "_Fits | None" = None) -> None:
        """``buffers`` is a batch at least as large, whose memory this one takes over."""
        self.batch, self.link, self.open_rows = batch, link, batch.open_rows()
        (p, m, n), device = batch.Z.shape, batch.Z.device
        self.Z = batch.Z.transpose(0, 1)
        self.real = torch.arange(size, device=device) < batch.cells - 1
        self.upper = batch.last + 1
        # If each row has the next cell to itself, slices do for gathers and scatters.
        every = torch.arange(n, device=device).expand(m, n)
        self.distinct = size == n - 1 and batch.first.equal(every) and batch.last.equal(every)
        if buffers is None:
            self._table = self.Z.new_empty(m, p + 3, size + 2)
            self._product = self.Z.new_empty(m, p, n)
        else:
            self._table, self._product = buffers._table[:m], buffers._product[:m]

    def at_ends(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Look up a table (..., m, size + 2) at each row's lower and upper edge."""
        if self.distinct:
            return table[..., :-1], table[..., 1:]
        shape = *table.shape[:-1], -1
        low, high = (table.gather(-1, end.expand(shape)) for end in (self.batch.first, self.upper))
        return low, high

    def derivatives(self, at: Point) -> RowDerivatives:
        batch, eta = self.batch, (at.gamma[:, None] @ self.Z)[:, 0]
        if batch.offset is not None:
            eta += batch.offset
        low, high = (end - eta for end in self.at_ends(pad(at.cutpoints.values, (1, 1))))
        gap = pad(at.cutpoints.gaps, (1, 1), value=1.0)
        gap = gap if self.distinct else gap.gather(1, batch.first)
        found = row_derivatives(
            self.link, low.view(-1), high.view(-1), gap.view(-1), self.open_rows
        )
        shaped = (each.view_as(eta) for each in found)
        return RowDerivatives(
            *(each if batch.weights is None else each.mul_(batch.weights) for each in shaped)
        )

    def table(self, d: RowDerivatives) -> Tensor:
        """(p + 3, m, size): the border, the cutpoints' score, their excess and their coupling."""
        table = self._table.transpose(0, 1)
        border, score, excess, coupling = table[:-3], *table[-3:]
        if self.distinct:
            Z = self.batch.Z
            torch.mul(Z[..., 1:], d.excess_low[:, 1:], out=border[..., 1:-1])
            border[..., 1:-1].addcmul_(Z[..., :-1], d.excess_high[:, :-1])
            torch.sub(d.push_high[:, :-1], d.push_low[:, 1:], out=score[:, 1:-1])
            torch.add(d.excess_high[:, :-1], d.excess_low[:, 1:], out=excess[:, 1:-1])
            coupling[:, :-1] = d.coupling
            return table[..., 1:-1]
        first, upper = self.batch.first, self.upper
        table.zero_()
        if table.shape[2] <= FEW_EDGES:
            factors = by_edge(table.shape[2], first, upper, d.excess_low, d.excess_high)
            border.copy_((self.Z @ factors.mT).transpose(0, 1))
        else:
            for end, factor in (first, d.excess_low), (upper, d.excess_high):
                product = torch.mul(self.Z, factor[:, None], out=self._product).transpose(0, 1)
                border.scatter_add_(2, end.expand_as(product), product)
        score.scatter_add_(1, first, -d.push_low).scatter_add_(1, upper, d.push_high)
        excess.scatter_add_(1, first, d.excess_low).scatter_add_(1, upper, d.excess_high)
        coupling.scatter_add_(1, first, d.coupling)
        excess[:, 1:-1] += ~self.real
        return table[..., 1:-1]

    def step(self, at: Point) -> tuple[Tensor, Point, Tensor, Tensor]:
        """The log-likelihoods, and Newton's steps with their decrements and Schur complements."""
        d, Z = self.derivatives(at), self.Z
        table = self.table(d)
        band = factor_each(table[-2], table[-1, :, :-1], self.real)
        half = band.forward_(table[:-2]).transpose(0, 1)
        products = half @ half.mT
        weighted = torch.mul(Z, (d.excess_low + d.excess_high)[:, None], out=self._product)
        schur = weighted @ Z.mT - products[:, :-1, :-1]
        score = ((d.push_low - d.push_high)[:, None] @ Z.mT)[:, 0] + products[:, :-1, -1]
        root, failed = torch.linalg.cholesky_ex(schur)
        gamma = torch.cholesky_solve(score[..., None], root)[..., 0]
        decrement = ((score * gamma).sum(1) + products[:, -1, -1]).masked_fill(
            failed > 0, torch.nan
        )
        values = band.backward_((pad(gamma, (0, 1), value=1)[:, None] @ half)[:, 0])
        return (
            d.log_prob.sum(1),
            Point(gamma, Cutpoints(values, values.diff().mul_(self.real[:, 1:]))),
            decrement,
            schur,
        )

    def start(self, counts: Tensor) -> Point:
        """As a small single fit starts: see ``start._from_regression``."""
        batch, link = self.batch, self.link
        cdf = batch.marginal_cdf(self.real.shape[1])
        cold = Cutpoints.from_probabilities(link, cdf.masked_fill(~self.real, 0.5))
        cold.gaps.masked_fill_(~self.real[:, 1:], 1)
        if not policy.is_regular(link, batch.offset):
            return Point(counts.new_zeros(self.Z.shape[:2]), cold)
        density = pad(link.log_pdf(cold.values).exp_().mul_(self.real), (1, 1))
        cdf = pad(pad(cdf, (1, 0)), (0, 1), value=1)
        low, high = self.at_ends(torch.stack([density, cdf]))
        scores = torch.div(*(high - low)).neg_()
        weighted = scores * counts
        total = weighted[:, None] @ self.Z.mT
        size, information = total.square().sum(2), (weighted * scores).sum(1, True)
        unexplained = 1 - size / information / counts.sum(1, True)
        safe = (total @ self.Z).abs_().amax(2) < FAR_OUT * size.sqrt()
        stretch = unexplained.clamp_(min=LEAST_UNEXPLAINED).rsqrt_().where(safe, 1)
        gamma = (total[:, 0] * stretch / information).where(safe, 0)
        return Point(gamma, Cutpoints(cold.values * stretch, cold.gaps * stretch))

    def heights(self, gaps: Tensor) -> Tensor:
        heights = pad(gaps, (1, 0)).cumsum(1)
        return heights - heights.gather(1, (self.batch.cells - 2) // 2)


def solve_batch(batch: Batch, link: Link) -> Solutions:
    p, m, _ = batch.Z.shape
    size = int(batch.cells.max()) - 1
    fits = _Fits(batch, link, size)
    counts = batch.counts()
    thresholds = Thresholds.for_rows((counts > 0).sum(1, True).double(), counts.sum(1, True))
    trial = point = step = fits.start(counts)
    found = Solutions(
        solved=counts.new_zeros(m, dtype=torch.bool),
        point=map_points(torch.zeros_like, trial),
        loglik=counts.new_zeros(m),
        schur=counts.new_zeros(m, p, p),
    )
    active = torch.arange(m, device=counts.device)
    length = counts.new_ones(m)
    objective = counts.new_full((m,), -torch.inf)
    decrement = counts.new_zeros(m)
    for evaluation in range(_MOST_EVALUATIONS):
        loglik, new_step, new_decrement, schur = fits.step(trial)
        better = policy.is_sufficient(objective, loglik, length, decrement)
        point = _chosen(better, trial, point)
        step = _chosen(better, new_step, step)
        objective = loglik.where(better, objective)
        decrement = new_decrement.where(better, decrement)
        length = torch.where(better, 1, length * policy.BACKTRACK)
        curved = evaluation < policy.CURVED_STEPS and policy.is_regular(link, batch.offset)
        trial = policy.moved(point, step, length[:, None], fits.heights, curved=curved)
        resting = better & (decrement < thresholds.decrement[:, 0]) & (decrement >= 0)
        # A weak fit, or one that needs a cautious step, is left to the single solver.
        done = (resting & ~thresholds.is_weak(schur)).nonzero()[:, 0]
        finished = active[done]
        found.solved[finished] = True
        wholes = (found.point.gamma, *found.point.cutpoints, found.loglik, found.schur)
        owns = (trial.gamma, *trial.cutpoints, loglik + decrement / 2, schur)
        for whole, own in zip(wholes, owns, strict=True):
            whole[finished] = own[done]
        trying = length > policy.BACKTRACK ** (policy.EXACT_ATTEMPTS - 0.5)
        going = (~resting & trying & (decrement >= 0) & objective.isfinite()).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(active):
            take = itemgetter(going)
            fits = _Fits(fits.batch.take(going), link, size, fits)
            point, step, trial = (map_points(take, each) for each in (point, step, trial))
            active, length, objective, decrement = map(take, (active, length, objective, decrement))
            thresholds = Thresholds(*map(take, thresholds))
    return found


def influences(batch: Batch, link: Link, at: Point) -> Tensor:
    """(p, m, n): each row's weighted score for gamma, with the cutpoints at their best."""
    fits = _Fits(batch, link, at.cutpoints.values.shape[1])
    d = fits.derivatives(at)
    table = fits.table(d)
    drift = pad(factor_each(table[-2], table[-1, :, :-1], fits.real).solve(table[:-3]), (1, 1))
    low, high = fits.at_ends(drift)
    return (high - batch.Z) * d.push_high - (low - batch.Z) * d.push_low


def map_points(function: Callable[..., Tensor], *points: Point) -> Point:
    """Apply a function to the points' gammas, then to their cutpoints, then to their gaps."""
    gamma, values, gaps = map(function, *((each.gamma, *each.cutpoints) for each in points))
    return Point(gamma, Cutpoints(values, gaps))


def _chosen(marks: Tensor, new: Point, old: Point) -> Point:
    return new if marks.all() else map_points(lambda a, b: a.where(marks[:, None], b), new, old)


def batch_size(rows: int, columns: int, device: torch.device) -> int:
    numbers = _CPU_NUMBERS if device.type == "cpu" else _DEVICE_NUMBERS
    size = numbers // ((rows + columns) * (columns + 3))
    return max(1, min(size, _CPU_ROWS // rows) if device.type == "cpu" else size)


def solve_all(problems: list[Problem]) -> list[Solution]:
    """The problems may differ in their predictors and weights, but not in their outcomes."""
    if len(problems) < 2:
        return [solve(each) for each in problems]
    lead = problems[0]
    unusual = lead.penalty, lead.bridge_rows, lead.optional_cells
    if not lead.is_plain or any(each is not None for each in unusual):
        return [solve(each) for each in problems]
    found = solve_batch(Batch.of(problems), lead.link)
    solved, logliks = found.solved.tolist(), found.loglik.tolist()
    return [
        Solution(map_points(itemgetter(i), found.point), logliks[i], 0, found.schur[i])
        if solved[i]
        else solve(problem)
        for i, problem in enumerate(problems)
    ]
