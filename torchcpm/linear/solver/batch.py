"""Newton's method for many fits at once. One that it cannot vouch for goes to the single solver."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints, OpenRows, RowDerivatives, row_derivatives
from torchcpm.linear.solver import policy
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.policy import Thresholds
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.solver.tridiagonal import factor_each
from torchcpm.links import Link
from torchcpm.outcomes import nudged
from torchcpm.outcomes.nonparametric import rows_per_mass, totals

_SELF_CONSISTENCY_STEPS = 12
EXACT, LEFT, RIGHT, MISSING = range(4)
_MOST_EVALUATIONS = 30
# The rows of a batch that fit the CPU's cache, and the numbers of one that fill another device.
_CPU_ROWS, _CPU_NUMBERS, _DEVICE_NUMBERS = 2**16, 2**20, 2**26


class Batch(NamedTuple):
    """As ``Problem``, with no row closed at both ends that spans cells.

    Attributes:
        Z: (p, m, n).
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
        Z = torch.stack([each.Z for each in problems], 1)
        return cls(Z, first, last, cells, stacked("weights"), stacked("offset"))

    def take(self, fits: Tensor) -> "Batch":
        rest = (None if each is None else each[fits] for each in self[1:])
        return Batch(self.Z[:, fits], *rest)  # type: ignore[arg-type]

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
    value, order = value.sort(dim=1)
    kind = kind.gather(1, order)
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

    def __init__(self, batch: Batch, link: Link, size: int) -> None:
        self.batch, self.link, self.open_rows = batch, link, batch.open_rows()
        self.real = torch.arange(size, device=batch.Z.device) < batch.cells - 1

    def derivatives(self, at: Point) -> RowDerivatives:
        batch, edges = self.batch, pad(at.cutpoints.values, (1, 1))
        eta = (
            torch.zeros_like(batch.first, dtype=torch.float64)
            if batch.offset is None
            else batch.offset.clone()
        )
        for column, gamma in zip(batch.Z, at.gamma.T, strict=True):
            eta.addcmul_(column, gamma[:, None])
        low, high = (
            edges.gather(1, batch.first).sub_(eta),
            edges[:, 1:].gather(1, batch.last).sub_(eta),
        )
        gap = pad(at.cutpoints.gaps, (1, 1), value=1.0).gather(1, batch.first)
        found = row_derivatives(
            self.link, low.view(-1), high.view(-1), gap.view(-1), self.open_rows
        )
        shaped = (each.view_as(eta) for each in found)
        return RowDerivatives(
            *(each if batch.weights is None else each.mul_(batch.weights) for each in shaped)
        )

    def table(self, d: RowDerivatives) -> Tensor:
        """(p + 3, m, size): the border, the cutpoints' score, their excess and their coupling."""
        batch, p = self.batch, len(self.batch.Z)
        table = d.log_prob.new_zeros(p + 3, len(self.real), self.real.shape[1] + 2)
        for part, index, excess, push in (
            (table, batch.first, d.excess_low, -d.push_low),
            (table[..., 1:], batch.last, d.excess_high, d.push_high),
        ):
            part[:p].scatter_add_(2, index.expand_as(batch.Z), batch.Z * excess)
            part[p].scatter_add_(1, index, push)
            part[p + 1].scatter_add_(1, index, excess)
        table[p + 2].scatter_add_(1, batch.first, d.coupling)
        table[p + 1, :, 1:-1] += ~self.real
        return table[..., 1:-1]

    def step(self, at: Point) -> tuple[Tensor, Point, Tensor, Tensor]:
        """The log-likelihoods, and Newton's steps with their decrements and Schur complements."""
        d, Z = self.derivatives(at), self.batch.Z.transpose(0, 1)
        table = self.table(d)
        band = factor_each(table[-2], table[-1, :, :-1], self.real)
        half = band.forward_(table[:-2])
        products = half.transpose(0, 1) @ half.permute(1, 2, 0)
        schur = (Z * (d.excess_low + d.excess_high)[:, None]) @ Z.mT - products[:, :-1, :-1]
        score = (Z @ (d.push_low - d.push_high)[..., None])[..., 0] + products[:, :-1, -1]
        root, failed = torch.linalg.cholesky_ex(schur)
        gamma = torch.cholesky_solve(score[..., None], root)[..., 0]
        decrement = ((score * gamma).sum(1) + products[:, -1, -1]).masked_fill(
            failed > 0, torch.nan
        )
        for row, own in zip(half[:-1], gamma.T, strict=True):
            half[-1].addcmul_(row, own[:, None])
        values = band.backward_(half[-1])
        return (
            d.log_prob.sum(1),
            Point(gamma, Cutpoints(values, values.diff() * self.real[:, 1:])),
            decrement,
            schur,
        )

    def heights(self, gaps: Tensor) -> Tensor:
        heights = pad(gaps, (1, 0)).cumsum(1)
        return heights - heights.gather(1, (self.batch.cells - 2) // 2)


def solve_batch(batch: Batch, link: Link) -> Solutions:
    p, m, _ = batch.Z.shape
    size = int(batch.cells.max()) - 1
    fits = _Fits(batch, link, size)
    counts = batch.counts()
    thresholds = Thresholds.for_rows((counts > 0).sum(1, True).double(), counts.sum(1, True))
    cdf = batch.marginal_cdf(size).masked_fill(~fits.real, 0.5)
    start = Cutpoints.from_probabilities(link, cdf)
    start.gaps.masked_fill_(~fits.real[:, 1:], 1)
    trial = point = step = Point(counts.new_zeros(m, p), start)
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
    for _ in range(_MOST_EVALUATIONS):
        loglik, new_step, new_decrement, schur = fits.step(trial)
        better = policy.is_sufficient(objective, loglik, length, decrement)
        point = _chosen(better, trial, point)
        step = _chosen(better, new_step, step)
        objective = loglik.where(better, objective)
        decrement = new_decrement.where(better, decrement)
        length = torch.where(better, 1, length * policy.BACKTRACK)
        trial = policy.moved(point, step, length[:, None], fits.heights)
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
            fits = _Fits(fits.batch.take(going), link, size)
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
    low, high = (
        drift.gather(2, batch.first.expand_as(batch.Z)),
        drift[..., 1:].gather(2, batch.last.expand_as(batch.Z)),
    )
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
