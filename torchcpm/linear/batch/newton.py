"""Newton's method for many fits at once. A fit that it cannot vouch for is left unsolved."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints, RowDerivatives, row_derivatives
from torchcpm.linear.batch.problems import Batch
from torchcpm.linear.solver.newton import ROUNDING, least_information, resting_decrement
from torchcpm.linear.solver.tridiagonal import factor_each
from torchcpm.links import Link

_MOST_EVALUATIONS, _FLOOR, _SHRINK, _SHORTEST = 30, 0.2, 0.4, 0.1


class Points(NamedTuple):
    """gamma (m, p), the cutpoints (m, size) and their gaps; or a step in each."""

    gamma: Tensor
    values: Tensor
    gaps: Tensor


class Solutions(NamedTuple):
    """``solved`` (m,) marks the fits for which the rest holds."""

    solved: Tensor
    points: Points
    loglik: Tensor
    schur: Tensor


class _Fits:
    """A batch, with what every evaluation of it shares."""

    def __init__(self, batch: Batch, link: Link, size: int) -> None:
        self.batch, self.link, self.open_rows = batch, link, batch.open_rows()
        self.real = torch.arange(size, device=batch.Z.device) < batch.cells - 1

    def derivatives(self, at: Points) -> RowDerivatives:
        batch, edges = self.batch, pad(at.values, (1, 1))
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
        gap = pad(at.gaps, (1, 1), value=1.0).gather(1, batch.first)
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

    def step(self, at: Points) -> tuple[Tensor, Points, Tensor, Tensor]:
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
        for row, own in zip(half, gamma.T, strict=False):
            half[-1].addcmul_(row, own[:, None])
        values = band.backward_(half[-1])
        return (
            d.log_prob.sum(1),
            Points(gamma, values, values.diff() * self.real[:, 1:]),
            decrement,
            schur,
        )

    def moved(self, at: Points, step: Points, length: Tensor) -> Points:
        """As for one fit, no gap shrinks below a share of its size."""
        gamma, values, gaps = (
            torch.addcmul(old, change, length[:, None])
            for old, change in zip(at, step, strict=True)
        )
        lifted = gaps.maximum(_FLOOR * at.gaps)
        heights = pad(lifted - gaps, (1, 0)).cumsum(1)
        return Points(
            gamma, values + heights - heights.gather(1, (self.batch.cells - 2) // 2), lifted
        )


def solve(batch: Batch, link: Link) -> Solutions:
    size, (p, m, _) = int(batch.cells.max()) - 1, batch.Z.shape
    fits, counts = _Fits(batch, link, size), batch.counts()
    rows = (counts > 0).sum(1)
    unit = counts.sum(1) / rows
    enough, least = unit * resting_decrement(rows.double()), unit * least_information(rows.double())
    values, gaps = Cutpoints.from_probabilities(
        link, batch.marginal_cdf(size).masked_fill(~fits.real, 0.5)
    )
    trial = Points(counts.new_zeros(m, p), values, gaps.masked_fill(~fits.real[:, 1:], 1))
    found = Solutions(
        torch.zeros_like(rows, dtype=torch.bool),
        Points(*map(torch.zeros_like, trial)),
        torch.zeros_like(unit),
        counts.new_zeros(m, p, p),
    )
    place, length = torch.arange(m, device=unit.device), torch.ones_like(unit)
    at, step, objective, decrement = trial, trial, unit - torch.inf, torch.zeros_like(unit)
    for _ in range(_MOST_EVALUATIONS):
        loglik, new_step, new_decrement, schur = fits.step(trial)
        gain = loglik - objective + ROUNDING * loglik.abs()
        better = (gain >= 1e-4 * length * decrement) & loglik.isfinite()
        at, step = (_chosen(better, *pair) for pair in ((trial, at), (new_step, step)))
        objective, decrement = (
            loglik.where(better, objective),
            new_decrement.where(better, decrement),
        )
        length = torch.where(better, 1, length * _SHRINK)
        trial = fits.moved(at, step, length)
        resting = better & (decrement < enough[place]) & (decrement >= 0)
        # Where the information is weak, a flat likelihood may mean separation.
        firm = (
            torch.linalg.cholesky_ex(
                schur - least[place, None, None] * schur.new_ones(p).diag()
            ).info
            == 0
        )
        done = (resting & firm).nonzero()[:, 0]
        found.solved[place[done]] = True
        for whole, own in zip(
            (*found.points, *found[2:]), (*trial, loglik + decrement / 2, schur), strict=True
        ):
            whole[place[done]] = own[done]
        going = (
            ~resting & (length > _SHORTEST) & (decrement >= 0) & objective.isfinite()
        ).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(place):
            fits = _Fits(fits.batch.take(going), link, size)
            at, step, trial = (
                Points(*(part[going] for part in each)) for each in (at, step, trial)
            )
            place, length, objective, decrement = (
                v[going] for v in (place, length, objective, decrement)
            )
    return found


def influences(batch: Batch, link: Link, at: Points) -> Tensor:
    """(p, m, n): each row's weighted score for gamma, with the cutpoints at their best."""
    fits = _Fits(batch, link, at.values.shape[1])
    d = fits.derivatives(at)
    table = fits.table(d)
    drift = pad(factor_each(table[-2], table[-1, :, :-1], fits.real).solve(table[:-3]), (1, 1))
    low, high = (
        drift.gather(2, batch.first.expand_as(batch.Z)),
        drift[..., 1:].gather(2, batch.last.expand_as(batch.Z)),
    )
    return (high - batch.Z) * d.push_high - (low - batch.Z) * d.push_low


def _chosen(marks: Tensor, new: Points, old: Points) -> Points:
    if marks.all():
        return new
    return Points(*(a.where(marks[:, None], b) for a, b in zip(new, old, strict=True)))
