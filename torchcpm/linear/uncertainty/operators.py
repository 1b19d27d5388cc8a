"""The joint covariance of gamma and the cutpoints, as an operator: nothing is K x K.

This is the one place where the delta method is worked out.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.solver.cutpoint_system import CutpointSystem, white_noise
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.tridiagonal import Sweeps

# Up to this many cutpoints, a file without rows keeps the whole matrix, which shows no cluster.
DENSE = 500


class FactoredInformation(NamedTuple):
    """The information [[T, -B'], [-B, A]]. It holds sums over rows, but no row.

    Attributes:
        system: Solves with T.
        drift: (p, K - 1), how the best cutpoints move with gamma: B inv(T).
        inverse_schur: inv(A - B inv(T) B').
    """

    system: CutpointSystem
    drift: Tensor
    inverse_schur: Tensor

    @classmethod
    def at(cls, maximum: Maximum) -> "FactoredInformation":
        if (kept := maximum.solution.eliminated) is not None:
            drift = kept.system.finish_(kept.rows.clone())
            return cls(kept.system, drift, maximum.inverse_schur)
        system, _, rows = Evaluator(maximum.problem)(maximum.solution.point).eliminate()
        return cls(system, system.finish_(rows[:-1]), maximum.inverse_schur)

    @property
    def width(self) -> int:
        bridges = self.system.bridges
        return self.drift.shape[1] + 1 + (0 if bridges is None else len(bridges.low))

    def without_rows(self) -> "FactoredInformation":
        return self._replace(system=self.system.without_rows())


class Covariance(ABC):
    """Attributes:
    gamma: (p, p).
    cross: (p, K - 1), the covariance of gamma with the cutpoints.
    width: The memory that one row of :meth:`times` or :meth:`draw` takes, in numbers.
    """

    gamma: Tensor
    cross: Tensor
    width: int
    is_defined = True

    @abstractmethod
    def times(self, h: Tensor) -> Tensor:
        """h (m, K - 1) times the covariance of the cutpoints."""

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Gaussian errors of gamma (count, p) and the cutpoints (count, K - 1)."""

    @abstractmethod
    def without_rows(self) -> "Covariance":
        """The same covariance, from sums over the rows alone."""

    @abstractmethod
    def _quick_variances(self) -> Tensor | None:
        """Every cutpoint's variance, if that takes no solve for each."""

    def variance(self, gradient: Gradient) -> Tensor:
        """Of each estimate, by the delta method."""
        cutpoints, weights, by_gamma, factor = gradient
        if cutpoints is None:
            own, cross = self.through_cutpoints(weights)
        else:
            pairs = list(zip(cutpoints.unbind(-1), weights.unbind(-1), strict=True))
            own = sum((w.square() * self._variances(j) for j, w in pairs), weights.new_zeros(()))
            for (j, v), (k, w) in combinations(pairs, 2):
                own = own + 2 * v * w * self._between(j, k)
            cross = (self.cross[: by_gamma.shape[-1]].T[cutpoints] * weights[..., None]).sum(-2)
        return self.combined(own, cross, by_gamma) * factor**2

    def covariance(self, gradient: Gradient) -> Tensor:
        """(m, m), of all the estimates in a flat list."""
        _, h, d, _ = gradient.dense(self.cross.shape[1])
        p = d.shape[1]
        blocks = bounded_blocks(len(h), self.width, h.device)
        own = torch.cat([self.times(h[block]) @ h.T for block in blocks])
        mixed = d @ self.cross[:p] @ h.T
        return (own + own.T) / 2 + mixed + mixed.T + d @ self.gamma[:p, :p] @ d.T

    def through_cutpoints(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The variance (m,) of h (m, K - 1) times the cutpoints, and its covariance with gamma."""
        return self._variance_of(h), h @ self.cross.T

    @property
    def streams(self) -> bool:
        """Whether :meth:`through_blocks` holds only one block at a time."""
        return False

    def through_blocks(self, blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """:meth:`through_cutpoints` for h in consecutive blocks, which it may overwrite."""
        return self.through_cutpoints(torch.cat(list(blocks), 1))

    def combined(self, own: Tensor, cross: Tensor, d: Tensor) -> Tensor:
        """Var(a + d gamma) = Var(a) + 2 Cov(a, gamma) . d + d' Var(gamma) d."""
        p = d.shape[-1]
        with_gamma = torch.einsum("...p,...p->...", cross[..., :p], d)
        return (own + 2 * with_gamma + (d @ self.gamma[:p, :p] * d).sum(-1)).clamp(min=0)

    def at_cutpoints(self, kept: Tensor) -> "Covariance":
        """A dense root of the joint covariance of gamma and the given cutpoints."""
        blocks = bounded_blocks(len(kept), self.width, kept.device)
        own = torch.cat([self._rows(kept[block])[:, kept] for block in blocks])
        cross = self.cross[:, kept]
        joint = torch.cat([torch.cat([self.gamma, cross], 1), torch.cat([cross.T, own], 1)])
        se = joint.diagonal().clamp(min=1e-300).sqrt()
        values, vectors = torch.linalg.eigh(joint / se / se[:, None])
        root = (vectors * values.clamp(min=0).sqrt()).T * se
        return Deviations(*root.split([len(cross), len(kept)], 1))

    def dense_if_small(self) -> "Covariance | None":
        count = self.cross.shape[1]
        every = torch.arange(count, device=self.cross.device)
        return self.at_cutpoints(every) if count <= DENSE else None

    @property
    def has_all_variances(self) -> bool:
        return self._all_variances is not None

    def _variances(self, j: Tensor) -> Tensor:
        if self._all_variances is not None:
            return self._all_variances[j]
        missing = j[self._known[j].isnan()].unique()
        for block in bounded_blocks(len(missing), self.width, j.device) if len(missing) else ():
            chosen = missing[block]
            self._known[chosen] = self._rows(chosen).gather(1, chosen[:, None])[:, 0]
        return self._known[j]

    def _between(self, j: Tensor, k: Tensor) -> Tensor:
        """The covariance of each cutpoint j with its k."""
        found, apart = self._variances(j), (j != k).nonzero(as_tuple=True)
        distinct, place = j[apart].unique(return_inverse=True)
        for block in bounded_blocks(len(distinct), self.width, j.device) if len(distinct) else ():
            own = (place >= block.start) & (place < block.stop)
            at = tuple(each[own] for each in apart)
            found[at] = self._rows(distinct[block])[place[own] - block.start, k[at]]
        return found

    def _variance_of(self, h: Tensor) -> Tensor:
        return (self.times(h) * h).sum(1)

    def _rows(self, j: Tensor) -> Tensor:
        """The given rows (m,) of the cutpoints' covariance."""
        picks = self.cross.new_zeros(len(j), self.cross.shape[1])
        return self.times(picks.scatter_(1, j[:, None], 1))

    @cached_property
    def _all_variances(self) -> Tensor | None:
        return self._quick_variances()

    @cached_property
    def _known(self) -> Tensor:
        return self.cross.new_full(self.cross.shape[1:], torch.nan)


class InverseInformation(Covariance):
    def __init__(self, information: FactoredInformation) -> None:
        self.information = information
        self.system, self.drift, self.gamma = information
        self.width = information.width
        self.cross = self.gamma @ self.drift

    def times(self, h: Tensor) -> Tensor:
        return self.system.solve(h).addmm_(h @ self.drift.T, self.cross)

    def through_cutpoints(self, h: Tensor) -> tuple[Tensor, Tensor]:
        if self.system.bridges is not None:
            return super().through_cutpoints(h)
        own = torch.linalg.vector_norm(self.system.band.forward_(h.clone()), dim=1).square()
        return self._with_gamma(own, h @ self.drift.T)

    @property
    def streams(self) -> bool:
        return isinstance(self.system.band, Sweeps) and self.system.bridges is None

    def through_blocks(self, blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        band = self.system.band
        if not (self.streams and isinstance(band, Sweeps)):
            return super().through_blocks(blocks)
        own = through = self.gamma.new_zeros(())
        carry, done = None, 0
        for h in blocks:
            columns = slice(done, done := done + h.shape[1])
            through = through + h @ self.drift[:, columns].T
            carry = band.forward_part_(h, columns, carry)
            own = own + h.square_().sum(1)
        return self._with_gamma(own, through)

    def _between(self, j: Tensor, k: Tensor) -> Tensor:
        if self._last_and_diagonal is None:
            return super()._between(j, k)
        rising, diagonal = self._last_and_diagonal
        low, high = j.minimum(k), j.maximum(k)
        direct = diagonal[high] * rising[low] / rising[high]
        return direct + (self.drift[:, j] * self.cross[:, k]).sum(0)

    @cached_property
    def _last_and_diagonal(self) -> tuple[Tensor, Tensor] | None:
        """inv(T)'s last column and its diagonal. Above the diagonal, its columns are parallel."""
        if self.system.bridges is not None:
            return None
        last = self.drift.new_zeros(1, self.drift.shape[1])
        last[0, -1] = 1
        rising = self.system.solve(last)[0]
        # Between strata, and across a few wide levels, it falls to zero.
        return (rising, self.system.band.inverse_diagonal()) if rising.min() > 1e-100 else None

    def _with_gamma(self, own: Tensor, through: Tensor) -> tuple[Tensor, Tensor]:
        cross = through @ self.gamma
        return own + (cross * through).sum(1), cross

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        gamma = white_noise(count, len(self.gamma), generator) @ torch.linalg.cholesky(self.gamma).T
        return gamma, self.system.draw(count, generator).addmm_(gamma, self.drift)

    def without_rows(self) -> Covariance:
        return InverseInformation(self.information.without_rows())

    def _quick_variances(self) -> Tensor | None:
        if self.system.bridges is not None:
            return None
        return self.system.band.inverse_diagonal() + (self.drift * self.cross).sum(0)


class Deviations(Covariance):
    """D'D, for deviations D of gamma (R, p) and the cutpoints (R, K - 1), such as a jackknife's."""

    def __init__(self, of_gamma: Tensor, of_cutpoints: Tensor) -> None:
        self.of_gamma, self.of_cutpoints = of_gamma, of_cutpoints
        self.gamma, self.cross = of_gamma.T @ of_gamma, of_gamma.T @ of_cutpoints
        self.width = max(of_cutpoints.shape)

    def influence(self, h: Tensor, d: Tensor) -> Tensor:
        """Each deviation (m, R) of h times the cutpoints plus d times gamma."""
        return d @ self.of_gamma.T + h @ self.of_cutpoints.T

    def times(self, h: Tensor) -> Tensor:
        return h @ self.of_cutpoints.T @ self.of_cutpoints

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        noise = white_noise(count, len(self.of_gamma), generator)
        return noise @ self.of_gamma, noise @ self.of_cutpoints

    def without_rows(self) -> Covariance:
        return self.dense_if_small() or self

    def _quick_variances(self) -> Tensor:
        return self.of_cutpoints.square().sum(0)


class Undefined(Covariance):
    """That of a fit with no finite maximum: NaN throughout."""

    is_defined = False

    def __init__(self, coefficients: int, cutpoints: int, device: torch.device) -> None:
        nan = torch.full((), torch.nan, dtype=torch.float64, device=device)
        self.gamma = nan.expand(coefficients, coefficients)
        self.cross = nan.expand(coefficients, cutpoints)
        self.width = cutpoints

    def times(self, h: Tensor) -> Tensor:
        return torch.full_like(h, torch.nan)

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        gamma, cutpoints = (self.gamma.new_full((count, n), torch.nan) for n in self.cross.shape)
        return gamma, cutpoints

    def combined(self, own: Tensor, cross: Tensor, d: Tensor) -> Tensor:
        return own + d.sum(-1)

    def covariance(self, gradient: Gradient) -> Tensor:
        count = gradient.expanded().by_gamma.shape[:-1].numel()
        return self.gamma.new_full((count, count), torch.nan)

    def without_rows(self) -> Covariance:
        return self

    def _quick_variances(self) -> Tensor:
        return self.cross.new_full(self.cross.shape[1:], torch.nan)
