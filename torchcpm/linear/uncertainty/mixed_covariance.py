"""The covariance of a fit with random effects.

Gamma's rows are exact. Among the cutpoints, the missing information adds a smooth surface to the
complete data's covariance. That is found exactly at some knots, and interpolated between them.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.linear.solver.cutpoint_system import white_noise
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.mixed.marginal_likelihood import evaluator
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.uncertainty.operators import Covariance, FactoredInformation

_KNOTS = 96
_KNOTS_A_STRATUM = 12
_MOST_NUMBERS = 2**26


class MixedCovariance(Covariance):
    """Three auxiliary errors follow gamma, on which a prediction for a fitted group also depends.

    They are the error of A's mean, and two standard normal errors of the group's own effects: one
    for each side of a contrast.

    Args:
        with_gamma: (p, K - 1), gamma's covariance with the cutpoints.
        gains, modes: The missing information adds modes' diag(gains) modes to the cutpoints'.
        shares: (K - 1,), the weights of A's mean.
    """

    def __init__(
        self,
        information: FactoredInformation,
        with_gamma: Tensor,
        gains: Tensor,
        modes: Tensor,
        shares: Tensor,
    ) -> None:
        self.information = information
        self.system, self.drift, covariance = information
        self.with_gamma = with_gamma
        self.gains, self.modes = gains, modes
        self.shares = shares
        self.width = information.width
        self._root = torch.linalg.cholesky(covariance)
        size, with_mean = len(covariance), self.times(shares[None])
        self.cross = pad(torch.cat([with_gamma, with_mean]), (0, 0, 0, 2))
        self.gamma = torch.block_diag(covariance, covariance.new_ones(3).diag())
        self.gamma[size, :size] = self.gamma[:size, size] = with_gamma @ shares
        self.gamma[size, size] = with_mean[0] @ shares

    @classmethod
    def at(cls, maximum: Maximum) -> "MixedCovariance":
        problem, solution, covariance = maximum.problem, maximum.solution, maximum.inverse_schur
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
        return cls(
            FactoredInformation(system, solution.schur @ solution.cross, covariance),
            with_gamma=solution.cross,
            gains=shares / (1 - shares),
            modes=vectors.T @ whiten @ basis,
            shares=mean / mean.sum(),
        )

    def without_rows(self) -> Covariance:
        information = self.information.without_rows()
        return MixedCovariance(information, self.with_gamma, self.gains, self.modes, self.shares)

    def times(self, h: Tensor) -> Tensor:
        own = self.system.solve(h).addmm_(h @ self.modes.T * self.gains, self.modes)
        return own.addmm_(h @ self.drift.T, self.with_gamma)

    def draw(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        gamma = white_noise(count, len(self._root), generator) @ self._root.T
        smooth = white_noise(count, len(self.gains), generator) * self.gains.clamp(min=0).sqrt()
        cutpoints = self.system.draw(count, generator).addmm_(gamma, self.drift)
        cutpoints.addmm_(smooth, self.modes)
        auxiliary = cutpoints @ self.shares[:, None], white_noise(count, 2, generator)
        return torch.cat([gamma, *auxiliary], 1), cutpoints

    def _quick_variances(self) -> Tensor | None:
        if self.system.bridges is not None:
            return None
        own = self.system.band.inverse_diagonal() + self.gains @ self.modes.square()
        return own + (self.drift * self.with_gamma).sum(0)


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
