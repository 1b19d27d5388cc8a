"""The joint covariance of gamma and the cutpoints, as an operator: nothing is K x K."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.linear.solver.cutpoint_system import white_noise
from torchcpm.linear.solver.derivatives import all_derivatives
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.problem import Point, Problem


class Covariance(ABC):
    """Attributes:
    gamma: (p, p).
    cross: (p, K - 1), the covariance of gamma with the cutpoints.
    drift: (p, K - 1), how the best cutpoints move with gamma: B inv(T).
    """

    gamma: Tensor
    cross: Tensor

    def __init__(self, problem: Problem, point: Point, inverse_schur: Tensor) -> None:
        self.problem, self.inverse_schur = problem, inverse_schur
        self.system, _, rows = Evaluator(problem)(point).eliminate()
        self.drift = self.system.finish_(rows[:-1])
        self._known = torch.full_like(point.cutpoints.values, torch.nan)

    @property
    def width(self) -> int:
        """The memory that one row of :meth:`times` or :meth:`draw` takes, in numbers."""
        return self.problem.cells if self.system.bridges is None else len(self.problem)

    @abstractmethod
    def times(self, h: Tensor) -> Tensor:
        """h (m, K - 1) times the covariance of the cutpoints."""

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Gaussian errors of gamma (count, p) and the cutpoints (count, K - 1)."""

    @abstractmethod
    def _banded_variances(self) -> Tensor | None:
        """Every cutpoint's variance, by a recursion that holds when T is tridiagonal."""

    def variances(self, index: Tensor) -> Tensor:
        """The variances of the given cutpoints."""
        if self._all_variances is not None:
            return self._all_variances[index]
        missing = index[self._known[index].isnan()].unique()
        for block in bounded_blocks(len(missing), self.width, index.device):
            chosen = missing[block]
            if len(chosen):
                self._known[chosen] = self.rows(chosen).gather(1, chosen[:, None])[:, 0]
        return self._known[index]

    def rows(self, index: Tensor) -> Tensor:
        """The given rows (m,) of the cutpoints' covariance."""
        picks = self.drift.new_zeros(len(index), len(self._known))
        return self.times(picks.scatter_(1, index[:, None], 1))

    def combine(self, own: Tensor, cross: Tensor, d: Tensor) -> Tensor:
        """Var(a + d gamma), from Var(a) and Cov(a, gamma), with gamma on the last dimension."""
        return (own + ((2 * cross + d @ self.gamma) * d).sum(-1)).clamp(min=0)

    @cached_property
    def _all_variances(self) -> Tensor | None:
        return self._banded_variances() if self.system.bridges is None else None


class ModelBased(Covariance):
    """The inverse of the observed information."""

    def __init__(self, problem: Problem, point: Point, inverse_schur: Tensor) -> None:
        super().__init__(problem, point, inverse_schur)
        self.gamma, self.cross = inverse_schur, inverse_schur @ self.drift

    def times(self, h: Tensor) -> Tensor:
        return self.system.solve(h).addmm_(h @ self.drift.T, self.cross)

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        gamma = white_noise(count, len(self.gamma), generator) @ torch.linalg.cholesky(self.gamma).T
        return gamma, self.system.draw(count, generator).addmm_(gamma, self.drift)

    def _banded_variances(self) -> Tensor:
        return self.system.band.inverse_diagonal() + (self.drift * self.cross).sum(0)


class Sandwich(Covariance):
    """inv(I) (sum over clusters of u u') inv(I). Without ``clusters``, each row is its own."""

    def __init__(
        self, problem: Problem, point: Point, inverse_schur: Tensor, clusters: Tensor | None
    ) -> None:
        super().__init__(problem, point, inverse_schur)
        self.groups = Groups(problem, clusters)
        self._pulls, by_row = [], problem.Z.new_zeros(sum(problem.sizes), len(problem))
        for sheet, sign in problem.sheets:
            d, extras = all_derivatives(sheet, point)
            multiplier = sign * self.groups.multiplier
            low, high = -d.push_low * multiplier, d.push_high * multiplier
            by_row[: len(problem.Z)].addcmul_(problem.Z, low + high, value=-1)
            by_row[len(problem.Z) :] -= extras.low * (low + high) + extras.rise * high
            self._pulls.append((sheet, low, high))
        scores = self.groups.total(by_row)
        self._influence = inverse_schur @ (scores + self._cluster_scores(self.drift))
        self.gamma = self._influence @ self._influence.T
        self.cross = self._errors(self._influence)[1]

    @property
    def width(self) -> int:
        return len(self.problem) + 1

    def times(self, h: Tensor) -> Tensor:
        direct = self._cluster_scores(self.system.solve(h))
        return self._errors(direct + (h @ self.drift.T) @ self._influence)[1]

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self._errors(white_noise(count, self.groups.count, generator))

    def _cluster_scores(self, h: Tensor) -> Tensor:
        """Each cluster's score for moving the cutpoints along h: (m, G)."""
        table, by_row = pad(h, (1, 1)), h.new_zeros(len(h), len(self.problem))
        for sheet, *pulls in self._pulls:
            for move, pull in zip(sheet.all_rows.at_ends(table), pulls, strict=True):
                by_row.addcmul_(move, pull)
        return self.groups.total(by_row)

    def _errors(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """How the estimates move when the clusters' scores are weighted by (m, G)."""
        by_row = self.groups.by_row(multipliers)
        forces = [
            sheet.to_cutpoints(by_row * low, by_row * high) for sheet, low, high in self._pulls
        ]
        direct = self.system.solve(sum(forces[1:], forces[0]))
        gamma = multipliers @ self._influence.T
        return gamma, direct + gamma @ self.drift

    def _banded_variances(self) -> Tensor | None:
        # For j <= k, inv(T)[j, k] = rising[j] * falling[k]. So a cluster moves cutpoint j by
        # falling[j] * before + rising[j] * after, two sums that change only at its own rows.
        problem, size = self.problem, len(self._known)
        segments = problem.segments
        # An idle cutpoint is a block of its own.
        block = 2 * segments.owner[:-1] + segments.idle
        ends = torch.stack([segments.bottoms[:-1], segments.tops[1:]]) | segments.idle
        falling, rising = self.system.solve(ends.double())
        rising = rising / rising[torch.searchsorted(block, block)]
        if not ((rising > 1e-100) & (rising < 1e100)).all():
            return None
        position = torch.cat(
            [end for sheet, *_ in self._pulls for end in (sheet.first - 1, sheet.last)]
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
        self._clusters, self._first = clusters, problem.first
        self.count = len(problem) if clusters is None else int(clusters.max()) + 1
        # The copies that a frequency stands for share a cluster, or else are independent rows.
        # A sampling weight multiplies its one row's score.
        self.multiplier: Tensor | float = 1.0
        if problem.weights is not None:
            copied = clusters is None and problem.counts_rows
            self.multiplier = problem.weights.sqrt() if copied else problem.weights

    def codes(self) -> Tensor:
        if self._clusters is None:
            return torch.arange(self.count, device=self._first.device)
        return self._clusters

    def total(self, by_row: Tensor) -> Tensor:
        if self._clusters is None:
            return by_row
        totals = by_row.new_zeros(len(by_row), self.count)
        return totals.scatter_add_(1, self._clusters.expand_as(by_row), by_row)

    def by_row(self, by_group: Tensor) -> Tensor:
        if self._clusters is None:
            return by_group
        return by_group.gather(1, self._clusters.expand(len(by_group), -1))


def _running_sums(values: Tensor, group: Tensor) -> Tensor:
    """Cumulative sums that restart at each group, without subtracting one total from another."""
    longest = int(group.unique_consecutive(return_counts=True)[1].max())
    if longest == len(values):
        return values.cumsum(0)
    for power in range((longest - 1).bit_length()):
        reach = 2**power
        values = values + pad(values[:-reach] * (group[reach:] == group[:-reach]), (reach, 0))
    return values
