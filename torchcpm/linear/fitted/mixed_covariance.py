"""The covariance of a fit with random effects.

Gamma's rows are exact. Among the cutpoints, the missing information adds a smooth surface to the
complete data's covariance. That is found exactly at some knots, and interpolated between them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.linear.fitted.covariance import Covariance, Curvature
from torchcpm.linear.solver.cutpoint_system import white_noise
from torchcpm.linear.solver.mixed.marginal_likelihood import evaluator
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.problem import Problem

# Predictions for a fitted group also depend on the error of A's mean, and on two standard normal
# errors of the group's effects: one for each side of a contrast. These follow gamma.
AUXILIARY = 3
_KNOTS, _KNOTS_A_STRATUM, _MOST_NUMBERS = 96, 12, 2**26


class MixedCovariance(Covariance):
    """``parts`` are gamma's covariance with the cutpoints, the gains and modes, and A's mean."""

    def __init__(self, curvature: Curvature, parts: Sequence[Tensor]) -> None:
        self.curvature, self.parts, self.width = curvature, parts, curvature.width
        self.system, self.drift, covariance = curvature
        self._cross, self._gains, self._modes, self._mean = parts
        self._root, size = torch.linalg.cholesky(covariance), len(covariance)
        with_mean, with_gamma = self.times(self._mean[None]), self._cross @ self._mean
        self.cross = pad(torch.cat([self._cross, with_mean]), (0, 0, 0, 2))
        self.gamma = torch.block_diag(covariance, covariance.new_ones(AUXILIARY).diag())
        self.gamma[size, :size] = self.gamma[:size, size] = with_gamma
        self.gamma[size, size] = with_mean[0] @ self._mean

    @classmethod
    def at(cls, problem: Problem, solution: Solution, covariance: Tensor) -> "MixedCovariance":
        assert solution.cross is not None and solution.schur is not None
        with torch.inference_mode(False), torch.no_grad():
            information = evaluator(problem, solution.nodes)(solution.point)
            system, missing = information.complete.system, information.missing
            knots, size = _knots(problem), len(covariance)
            assert missing is not None
            picks = covariance.new_zeros(len(knots), problem.cells - 1)
            basis = system.solve(picks.scatter_(1, knots[:, None], 1))
            lost = torch.stack([basis @ missing(pad(each, (size, 0)))[size:] for each in basis])
        # In a basis where the complete information is 1, each direction has lost some share.
        whiten = torch.linalg.inv(torch.linalg.cholesky(basis[:, knots]))
        shares, vectors = torch.linalg.eigh(whiten @ ((lost + lost.T) / 2) @ whiten.T)
        mean = problem.to_cutpoints(problem.copies, problem.copies) * ~problem.segments.idle
        parts = solution.cross, shares / (1 - shares), vectors.T @ whiten @ basis, mean / mean.sum()
        return cls(Curvature(system, solution.schur @ solution.cross, covariance), parts)

    def times(self, h: Tensor) -> Tensor:
        own = self.system.solve(h).addmm_(h @ self._modes.T * self._gains, self._modes)
        return own.addmm_(h @ self.drift.T, self._cross)

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        gamma = white_noise(count, len(self._root), generator) @ self._root.T
        smooth = white_noise(count, len(self._gains), generator) * self._gains.clamp(min=0).sqrt()
        cutpoints = self.system.draw(count, generator).addmm_(gamma, self.drift)
        cutpoints.addmm_(smooth, self._modes)
        further = cutpoints @ self._mean[:, None], white_noise(count, 2, generator)
        return torch.cat([gamma, *further], 1), cutpoints

    def _quick_variances(self) -> Tensor | None:
        if self.system.bridges is not None:
            return None
        own = self.system.band.inverse_diagonal() + self._gains @ self._modes.square()
        return own + (self.drift * self._cross).sum(0)


def _knots(problem: Problem) -> Tensor:
    """Every cutpoint if they are few; otherwise some in each stratum, closer in its tails."""
    segments, device = problem.segments, problem.Z.device
    sizes = segments.edges.diff() - 1
    count = max(_KNOTS, _KNOTS_A_STRATUM * len(sizes))
    if sizes.sum() <= count:
        return (~segments.idle).nonzero()[:, 0]
    each = max(3, min(count, 2000, _MOST_NUMBERS // problem.cells) // len(sizes))
    even = torch.linspace(0, 1, each, dtype=torch.float64, device=device)
    rising = even**3 / (even**3 + (1 - even) ** 3)
    places = (rising.lerp(even, 0.1) * (sizes[:, None] - 1)).round().long()
    return (places + segments.edges[:-1, None])[sizes > 0].unique()
