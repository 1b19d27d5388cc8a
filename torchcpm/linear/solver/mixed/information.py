"""The marginal likelihood's information: that of the complete data, less what is missing.

The first has a plain fit's structure. The second is dense, but a product with it is cheap, so
conjugate gradients solve the difference, preconditioned by the first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.linear.solver.cutpoint_system import EXACT, CutpointSystem, NotPositiveDefiniteError
from torchcpm.linear.solver.information import Information, Step

_MOST_ITERATIONS = 500
# Away from the maximum, less of the missing information is taken off, until the rest is positive.
_SHARES = (1.0, 0.97, 0.85, 0.5, 0.0)


class Complete(NamedTuple):
    """The score, and the factored complete-data information. Vectors are gamma, then A."""

    score: Tensor
    system: CutpointSystem
    drift: Tensor
    schur: Tensor
    root: Tensor

    def solve(self, b: Tensor) -> Tensor:
        own, by_cutpoint = b.split(list(self.drift.shape), 1)
        gamma = torch.cholesky_solve((own + by_cutpoint @ self.drift.T).T, self.root).T
        return torch.cat([gamma, self.system.solve(by_cutpoint) + gamma @ self.drift], 1)


@dataclass(kw_only=True)
class Marginal(Information):
    """``missing`` multiplies one vector by the missing information; None makes a step EM's."""

    missing: Callable[[Tensor], Tensor] | None

    @cached_property
    def complete(self) -> Complete:
        score = torch.cat([self.score, self.border[-1]])
        system, products, rows = self.eliminate()
        schur = self.gram - products[:-1, :-1]
        root, failed = torch.linalg.cholesky_ex(schur)
        if failed:
            raise NotPositiveDefiniteError
        return Complete(score, system, system.finish_(rows[:-1]), schur, root)

    def step(self, damping: float = 0.0, accuracy: float = EXACT) -> Step:
        score, schur = self.complete.score, self.complete.schur
        for share in _SHARES if self.missing else (0.0,):
            try:
                step = self.solve(score[None], 1e-3, share)[0]
            except NotPositiveDefiniteError:
                continue
            return Step(step[: len(schur)], step[len(schur) :], float(step @ score), schur)
        raise NotPositiveDefiniteError

    def solve(self, b: Tensor, accuracy: float, share: float = 1.0) -> Tensor:
        """b (m, size) times the inverse information."""
        x, residual, direction = torch.zeros_like(b), b.clone(), self.complete.solve(b)
        # The complete information times the direction follows the direction's own recurrence.
        image, size = b.clone(), (b * direction).sum(1, keepdim=True)
        enough = size * accuracy**2
        for _ in range(_MOST_ITERATIONS):
            if (size <= enough).all():
                return x
            product = image
            if share and self.missing:
                product = image - share * torch.stack([self.missing(each) for each in direction])
            curvature = (direction * product).sum(1, keepdim=True)
            if not ((curvature > 0) | (size <= enough)).all():
                break
            length = (size / curvature).masked_fill(size <= enough, 0)
            x.addcmul_(length, direction)
            residual.addcmul_(length, product, value=-1)
            smoothed = self.complete.solve(residual)
            previous, size = size, (residual * smoothed).sum(1, keepdim=True)
            ratio = size / previous.clamp(min=1e-300)
            direction, image = smoothed.addcmul_(ratio, direction), residual.addcmul(ratio, image)
        raise NotPositiveDefiniteError
