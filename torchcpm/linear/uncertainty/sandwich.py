"""The sandwich covariance inv(I) (sum over independent units of u u') inv(I), as an operator."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.linear.design.survey import StratifiedPsus
from torchcpm.linear.gradient import Gradient, widened
from torchcpm.linear.solver.cutpoint_system import white_noise
from torchcpm.linear.solver.derivatives import all_derivatives
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.uncertainty.operators import Covariance, Deviations, FactoredInformation


class Units(NamedTuple):
    """The independent units whose scores a sandwich adds up: clusters (n,), or else the rows."""

    clusters: Tensor | None
    size: int

    @classmethod
    def of(cls, rows: int, clusters: Tensor | None) -> "Units":
        return cls(clusters, rows if clusters is None else int(clusters.max()) + 1)

    def multiplier(self, problem: Problem) -> Tensor | float:
        """Of each row's score.

        The copies that a frequency stands for share a cluster, or else are independent rows. A
        sampling weight multiplies its one row's score.
        """
        if problem.weights is None:
            return 1.0
        copied = self.clusters is None and problem.counts_rows
        return problem.weights.sqrt() if copied else problem.weights

    def codes(self, problem: Problem) -> Tensor:
        if self.clusters is None:
            return torch.arange(self.size, device=problem.first.device)
        return self.clusters

    def total(self, by_row: Tensor) -> Tensor:
        if self.clusters is None:
            return by_row
        totals = by_row.new_zeros(*by_row.shape[:-1], self.size)
        return totals.scatter_add_(-1, self.clusters.expand_as(by_row), by_row)

    def by_row(self, by_unit: Tensor) -> Tensor:
        if self.clusters is None:
            return by_unit
        return by_unit.gather(1, self.clusters.expand(len(by_unit), -1))


class Pulls(NamedTuple):
    """The scores (n,) of one contribution's rows, for the cutpoints at their two ends."""

    rows: Problem
    low: Tensor
    high: Tensor


class Scores(NamedTuple):
    """``gamma`` (p, units) has the units' scores for gamma, and ``pulls`` the rows' for A."""

    units: Units
    gamma: Tensor
    pulls: tuple[Pulls, ...]

    @classmethod
    def at(cls, maximum: Maximum, clusters: Tensor | None) -> "Scores":
        problem, pulls = maximum.problem, []
        units = Units.of(len(problem), clusters)
        by_row = problem.Z.new_zeros(sum(problem.sizes), len(problem))
        for contribution, sign in problem.contributions:
            d, extras = all_derivatives(contribution, maximum.solution.point)
            multiplier = sign * units.multiplier(problem)
            low, high = -d.push_low * multiplier, d.push_high * multiplier
            by_row[: len(problem.Z)].addcmul_(problem.Z, low + high, value=-1)
            by_row[len(problem.Z) :] -= extras.low * (low + high) + extras.rise * high
            pulls.append(Pulls(contribution, low, high))
        return cls(units, units.total(by_row), tuple(pulls))

    def pooled(self) -> "Scores":
        """The fewest made-up rows whose scores have the same sums of squares and products."""
        cells = torch.stack([end for rows, *_ in self.pulls for end in (rows.first, rows.last)])
        pulls = torch.stack([pull for _, *own in self.pulls for pull in own])
        clusters, gamma = self.units.clusters, self.gamma
        if clusters is None:
            cells, pulls, gamma = _orthogonalised(cells, pulls, gamma)
        else:
            keys, place = torch.cat([cells, clusters[None]]).unique(dim=1, return_inverse=True)
            pulls = pulls.new_zeros(len(pulls), keys.shape[1]).index_add_(1, place, pulls)
            cells, clusters = keys[:-1].contiguous(), keys[-1].contiguous()
        own = self.pulls[0].rows
        bare = Problem(own.link, pulls[:0], cells[0], cells[1], own.cells, edges=own.edges)
        made_up = (
            Pulls(replace(bare, first=first, last=last), low, high)
            for (first, last), (low, high) in zip(cells.split(2), pulls.split(2), strict=True)
        )
        return Scores(Units.of(len(bare), clusters), gamma, tuple(made_up))


class Sandwich(Covariance):
    def __init__(self, information: FactoredInformation, scores: Scores) -> None:
        self.information, self.scores = information, scores
        self.system, self.drift, inverse_schur = information
        self.units = scores.units
        self._problem = scores.pulls[0].rows
        self.width = max(information.width, len(self._problem) + 1)
        self._influence = inverse_schur @ self._scaled(scores.gamma + self._unit_scores(self.drift))
        self.gamma = self._influence @ self._influence.T
        self.cross = self.errors(self._influence)[1]

    def influence(self, h: Tensor, d: Tensor | float = 0.0) -> Tensor:
        """How far each unit (m, units) moves h times the cutpoints plus d times gamma."""
        direct = self._scaled(self._unit_scores(self.system.solve(h)))
        return direct + (h @ self.drift.T + d) @ self._influence

    def times(self, h: Tensor) -> Tensor:
        return self.errors(self.influence(h))[1]

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self.errors(white_noise(count, self.units.size, generator))

    def without_rows(self) -> Covariance:
        return self.dense_if_small() or Sandwich(
            self.information.without_rows(), self.scores.pooled()
        )

    def _variance_of(self, h: Tensor) -> Tensor:
        return self.influence(h).square_().sum(1)

    def _unit_scores(self, h: Tensor) -> Tensor:
        """Each unit's score for moving the cutpoints along h: (m, units)."""
        table, by_row = pad(h, (1, 1)), h.new_zeros(len(h), len(self._problem))
        for rows, *pulls in self.scores.pulls:
            for move, pull in zip(rows.all_rows.at_ends(table), pulls, strict=True):
                by_row.addcmul_(move, pull)
        return self.units.total(by_row)

    def _scaled(self, by_unit: Tensor) -> Tensor:
        """A symmetric map of the units' scores, after which they count as independent."""
        return by_unit

    def errors(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """How the estimates move when the units' scores are weighted by (m, units)."""
        by_row = self.units.by_row(self._scaled(multipliers))
        forces = [
            rows.to_cutpoints(by_row * low, by_row * high) for rows, low, high in self.scores.pulls
        ]
        direct = self.system.solve(sum(forces[1:], forces[0]))
        gamma = multipliers @ self._influence.T
        return gamma, direct + gamma @ self.drift

    def _quick_variances(self) -> Tensor | None:
        if self.system.bridges is not None or (direct := self._direct_variances()) is None:
            return None
        return direct + (self.drift * (2 * self.cross - self.gamma @ self.drift)).sum(0)

    def _direct_variances(self) -> Tensor | None:
        """The cutpoints' variances if gamma were known."""
        return self._squared_moves(self.units.codes(self._problem), 1.0)

    def _squared_moves(self, groups: Tensor, multiplier: Tensor | float) -> Tensor | None:
        """The sum over the rows' ``groups`` (n,) of the square of how far each moves a cutpoint."""
        # For j <= k, inv(T)[j, k] = rising[j] * falling[k]. So a cluster moves cutpoint j by
        # falling[j] * before + rising[j] * after, two sums that change only at its own rows.
        segments, size = self._problem.segments, self.drift.shape[1]
        # An idle cutpoint is a block of its own.
        block = 2 * segments.owner[:-1] + segments.idle
        ends = torch.stack([segments.bottoms[:-1], segments.tops[1:]]) | segments.idle
        falling, rising = self.system.solve(ends.double())
        rising = rising / rising[torch.searchsorted(block, block)]
        if not ((rising > 1e-100) & (rising < 1e100)).all():
            return None
        position = torch.cat(
            [
                end
                for contribution, *_ in self.scores.pulls
                for end in (contribution.first - 1, contribution.last)
            ]
        )
        position = position.clamp(0, size - 1)
        group = groups.repeat(2 * len(self.scores.pulls))
        order = (group * size + position).argsort()
        position = position[order]
        group = group[order] * 2 * len(segments.edges) + block[position]
        score = torch.cat([pull * multiplier for _, *own in self.scores.pulls for pull in own])
        score = score[order]
        gain, loss = score * rising[position], score * falling[position]
        before = _running_sums(gain, group)
        remaining = _running_sums(loss.flip(0), group.flip(0)).flip(0)
        after = pad(remaining[1:] * (group[1:] == group[:-1]), (0, 1))
        earlier = pad(before[:-1] * (group[1:] == group[:-1]), (1, 0))
        changes = torch.stack(
            [before**2 - earlier**2, before * after - earlier * remaining, remaining**2 - after**2]
        )
        totals = changes.new_zeros(3, size).scatter_add_(1, position.expand(3, -1), changes)
        squares_before, products = (_running_sums(total, block) for total in totals[:2])
        squares_after = _running_sums(totals[2].flip(0), block.flip(0)).flip(0)
        squares_after = pad(squares_after[1:] * (block[1:] == block[:-1]), (0, 1))
        direct = falling**2 * squares_before + rising**2 * squares_after
        return direct + 2 * falling * rising * products


class StratifiedSandwich(Sandwich):
    """The units are a survey's PSUs, whose scores are centred and scaled within their strata."""

    def __init__(
        self, information: FactoredInformation, scores: Scores, design: StratifiedPsus
    ) -> None:
        self.design = design
        super().__init__(information, scores)

    def without_rows(self) -> Covariance:
        no_rows = self.design.take(self.design.psus[:0])
        return self.dense_if_small() or StratifiedSandwich(
            self.information.without_rows(), self.scores.pooled(), no_rows
        )

    def _scaled(self, by_unit: Tensor) -> Tensor:
        return self.design.deviations(by_unit)

    def _direct_variances(self) -> Tensor | None:
        # A stratum's sum of squares about its mean is that about zero, less its total^2 / n.
        psus = self.units.codes(self._problem)
        strata, factors = self.design.strata[psus], self.design.factors
        about_zero = self._squared_moves(psus, factors.sqrt()[strata])
        of_totals = self._squared_moves(strata, (factors / self.design.sampled).sqrt()[strata])
        return None if about_zero is None or of_totals is None else about_zero - of_totals


def covariance_of_average(joint: Covariance, gradient: Gradient, deviations: Tensor) -> Tensor:
    """(m, m), of averages that each unit moves directly by ``deviations``, and through the fit."""
    if not isinstance(joint, Sandwich | Deviations):
        return joint.covariance(gradient)
    _, h, d, _ = gradient.dense(joint.cross.shape[1])
    total = deviations + joint.influence(h, widened(d, len(joint.gamma)))
    return total @ total.T


def _running_sums(values: Tensor, group: Tensor) -> Tensor:
    """Cumulative sums that restart at each group, without subtracting one total from another."""
    longest = int(group.unique_consecutive(return_counts=True)[1].max())
    if longest == len(values):
        return values.cumsum(0)
    for power in range((longest - 1).bit_length()):
        reach = 2**power
        values = values + pad(values[:-reach] * (group[reach:] == group[:-reach]), (reach, 0))
    return values


def _orthogonalised(cells: Tensor, pulls: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Gram-Schmidt among the rows that share their cells. It returns the same three for fewer."""
    keys, place = cells.unique(dim=1, return_inverse=True)

    def by_key(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], keys.shape[1]).index_add_(-1, place, values)

    left = torch.cat([pulls, gamma])
    size = by_key(pulls.square().sum(0))
    rows, places = [], []
    for i in range(len(pulls)):
        squares = by_key(left[i].square())
        real = squares > 1e-26 * size
        unit = left[i] * squares.rsqrt().masked_fill(~real, 0)[place]
        along = by_key(left * unit)
        left = left - along[:, place] * unit
        rows.append(along[:, real])
        places.append(keys[:, real])
    rest = torch.linalg.qr(left[len(pulls) :].T, "r").R.T
    whole = torch.cat([*rows, pad(rest, (0, 0, len(pulls), 0))], 1)
    cells = torch.cat([*places, keys[:, :1].expand(-1, rest.shape[1])], 1)
    return cells, whole[: len(pulls)], whole[len(pulls) :]
