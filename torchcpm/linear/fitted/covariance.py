"""The joint covariance of gamma and the cutpoints, as an operator: nothing is K x K."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.linear.solver.cutpoint_system import CutpointSystem, white_noise
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.problem import Point, Problem


class Curvature(NamedTuple):
    """The factored information, which holds sums over rows but no row.

    Attributes:
        drift: (p, K - 1), how the best cutpoints move with gamma: B inv(T).
    """

    system: CutpointSystem
    drift: Tensor
    inverse_schur: Tensor

    @classmethod
    def at(cls, problem: Problem, point: Point, inverse_schur: Tensor) -> "Curvature":
        system, _, rows = Evaluator(problem)(point).eliminate()
        return cls(system, system.finish_(rows[:-1]), inverse_schur)

    @property
    def width(self) -> int:
        bridges = self.system.bridges
        return self.drift.shape[1] + 1 + (0 if bridges is None else len(bridges.low))


class Covariance(ABC):
    """Attributes:
    gamma: (p, p).
    cross: (p, K - 1), the covariance of gamma with the cutpoints.
    width: The memory that one row of :meth:`times` or :meth:`draw` takes, in numbers.
    """

    gamma: Tensor
    cross: Tensor
    width: int

    @abstractmethod
    def times(self, h: Tensor) -> Tensor:
        """h (m, K - 1) times the covariance of the cutpoints."""

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Gaussian errors of gamma (count, p) and the cutpoints (count, K - 1)."""

    @abstractmethod
    def _quick_variances(self) -> Tensor | None:
        """Every cutpoint's variance, if that takes no solve for each."""

    @property
    def has_all_variances(self) -> bool:
        return self._all_variances is not None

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

    def variance_of(self, h: Tensor) -> Tensor:
        """Of each row of h (m, K - 1) times the cutpoints."""
        return (self.times(h) * h).sum(1)

    def rows(self, index: Tensor) -> Tensor:
        """The given rows (m,) of the cutpoints' covariance."""
        picks = self.cross.new_zeros(len(index), self.cross.shape[1])
        return self.times(picks.scatter_(1, index[:, None], 1))

    def combine(self, own: Tensor, cross: Tensor, d: Tensor) -> Tensor:
        """Var(a + d gamma), from Var(a) and Cov(a, gamma), with gamma on the last dimension."""
        return (own + ((2 * cross + d @ self.gamma) * d).sum(-1)).clamp(min=0)

    @cached_property
    def _all_variances(self) -> Tensor | None:
        return self._quick_variances()

    @cached_property
    def _known(self) -> Tensor:
        return self.cross.new_full(self.cross.shape[1:], torch.nan)


class ModelBased(Covariance):
    """The inverse of the observed information."""

    def __init__(self, curvature: Curvature) -> None:
        self.curvature, self.width = curvature, curvature.width
        self.system, self.drift, self.gamma = curvature
        self.cross = self.gamma @ self.drift

    def times(self, h: Tensor) -> Tensor:
        return self.system.solve(h).addmm_(h @ self.drift.T, self.cross)

    def variance_of(self, h: Tensor) -> Tensor:
        if self.system.bridges is not None:
            return super().variance_of(h)
        through = h @ self.drift.T
        own = torch.linalg.vector_norm(self.system.band.forward_(h.clone()), dim=1).square()
        return own + (through @ self.gamma * through).sum(1)

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        gamma = white_noise(count, len(self.gamma), generator) @ torch.linalg.cholesky(self.gamma).T
        return gamma, self.system.draw(count, generator).addmm_(gamma, self.drift)

    def _quick_variances(self) -> Tensor | None:
        if self.system.bridges is not None:
            return None
        return self.system.band.inverse_diagonal() + (self.drift * self.cross).sum(0)


class Factored(Covariance):
    """D'D, for deviations D of gamma (R, p) and the cutpoints (R, K - 1), such as a jackknife's."""

    def __init__(self, gamma: Tensor, cutpoints: Tensor) -> None:
        self.deviations, self.width = (gamma, cutpoints), max(cutpoints.shape)
        self.gamma, self.cross = gamma.T @ gamma, gamma.T @ cutpoints

    def influence(self, h: Tensor, d: Tensor) -> Tensor:
        """Each deviation (m, R) of h times the cutpoints plus d times gamma."""
        return d @ self.deviations[0].T + h @ self.deviations[1].T

    def times(self, h: Tensor) -> Tensor:
        return h @ self.deviations[1].T @ self.deviations[1]

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        noise = white_noise(count, len(self.deviations[0]), generator)
        return noise @ self.deviations[0], noise @ self.deviations[1]

    def _quick_variances(self) -> Tensor:
        return self.deviations[1].square().sum(0)
