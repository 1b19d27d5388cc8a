"""The robust covariance, from the scores of independent units."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.linear.fitted.covariance import Covariance, Curvature
from torchcpm.linear.solver.cutpoint_system import white_noise
from torchcpm.linear.solver.derivatives import all_derivatives
from torchcpm.linear.solver.problem import Point, Problem


class Scores(NamedTuple):
    """``gamma`` (p, G) has the units' scores, and ``pulls`` the rows' at their two ends."""

    groups: "Groups"
    gamma: Tensor
    pulls: list[tuple[Problem, Tensor, Tensor]]

    @classmethod
    def at(cls, problem: Problem, point: Point, clusters: Tensor | None) -> "Scores":
        """Without ``clusters``, each row is its own unit."""
        groups, pulls = Groups(problem, clusters), []
        by_row = problem.Z.new_zeros(sum(problem.sizes), len(problem))
        for contribution, sign in problem.contributions:
            d, extras = all_derivatives(contribution, point)
            multiplier = sign * groups.multiplier
            low, high = -d.push_low * multiplier, d.push_high * multiplier
            by_row[: len(problem.Z)].addcmul_(problem.Z, low + high, value=-1)
            by_row[len(problem.Z) :] -= extras.low * (low + high) + extras.rise * high
            pulls.append((contribution, low, high))
        return cls(groups, groups.total(by_row), pulls)


class Sandwich(Covariance):
    """inv(I) (sum over units of u u') inv(I)."""

    def __init__(self, curvature: Curvature, scores: Scores) -> None:
        self.curvature, self.scores = curvature, scores
        (self.system, self.drift, inverse), (self.groups, _, self._pulls) = curvature, scores
        self._rows = self._pulls[0][0]
        self.width = max(curvature.width, len(self._rows) + 1)
        self._influence = inverse @ (scores.gamma + self._cluster_scores(self.drift))
        self.gamma = self._influence @ self._influence.T
        self.cross = self.errors(self._influence)[1]

    def influence(self, h: Tensor, d: Tensor | float = 0.0) -> Tensor:
        """How far each unit (m, G) moves h times the cutpoints plus d times gamma."""
        direct = self._cluster_scores(self.system.solve(h))
        return direct + (h @ self.drift.T + d) @ self._influence

    def variance_of(self, h: Tensor) -> Tensor:
        return self.influence(h).square_().sum(1)

    def times(self, h: Tensor) -> Tensor:
        return self.errors(self.influence(h))[1]

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self.errors(white_noise(count, self.groups.count, generator))

    def _cluster_scores(self, h: Tensor) -> Tensor:
        """Each cluster's score for moving the cutpoints along h: (m, G)."""
        table, by_row = pad(h, (1, 1)), h.new_zeros(len(h), len(self._rows))
        for contribution, *pulls in self._pulls:
            for move, pull in zip(contribution.all_rows.at_ends(table), pulls, strict=True):
                by_row.addcmul_(move, pull)
        return self.groups.total(by_row)

    def errors(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """How the estimates move when the clusters' scores are weighted by (m, G)."""
        by_row = self.groups.by_row(multipliers)
        forces = [
            contribution.to_cutpoints(by_row * low, by_row * high)
            for contribution, low, high in self._pulls
        ]
        direct = self.system.solve(sum(forces[1:], forces[0]))
        gamma = multipliers @ self._influence.T
        return gamma, direct + gamma @ self.drift

    def _quick_variances(self) -> Tensor | None:
        if self.system.bridges is not None:
            return None
        # For j <= k, inv(T)[j, k] = rising[j] * falling[k]. So a cluster moves cutpoint j by
        # falling[j] * before + rising[j] * after, two sums that change only at its own rows.
        segments, size = self._rows.segments, self.drift.shape[1]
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
                for contribution, *_ in self._pulls
                for end in (contribution.first - 1, contribution.last)
            ]
        )
        position = position.clamp(0, size - 1)
        group = self.groups.codes().repeat(2 * len(self._pulls))
        order = (group * size + position).argsort()
        position = position[order]
        group = group[order] * 2 * len(segments.edges) + block[position]
        score = torch.cat([pull for _, *pulls in self._pulls for pull in pulls])[order]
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
        direct += 2 * falling * rising * products
        return direct + (self.drift * (2 * self.cross - self.gamma @ self.drift)).sum(0)


class Groups:
    """The independent units whose scores a sandwich adds up."""

    def __init__(self, problem: Problem, clusters: Tensor | None) -> None:
        self.clusters, self._first = clusters, problem.first
        self.count = len(problem) if clusters is None else int(clusters.max()) + 1
        # The copies that a frequency stands for share a cluster, or else are independent rows.
        # A sampling weight multiplies its one row's score.
        self.multiplier: Tensor | float = 1.0
        if problem.weights is not None:
            copied = clusters is None and problem.counts_rows
            self.multiplier = problem.weights.sqrt() if copied else problem.weights

    def codes(self) -> Tensor:
        if self.clusters is None:
            return torch.arange(self.count, device=self._first.device)
        return self.clusters

    def total(self, by_row: Tensor) -> Tensor:
        if self.clusters is None:
            return by_row
        totals = by_row.new_zeros(len(by_row), self.count)
        return totals.scatter_add_(1, self.clusters.expand_as(by_row), by_row)

    def by_row(self, by_group: Tensor) -> Tensor:
        if self.clusters is None:
            return by_group
        return by_group.gather(1, self.clusters.expand(len(by_group), -1))


def _running_sums(values: Tensor, group: Tensor) -> Tensor:
    """Cumulative sums that restart at each group, without subtracting one total from another."""
    longest = int(group.unique_consecutive(return_counts=True)[1].max())
    if longest == len(values):
        return values.cumsum(0)
    for power in range((longest - 1).bit_length()):
        reach = 2**power
        values = values + pad(values[:-reach] * (group[reach:] == group[:-reach]), (reach, 0))
    return values
