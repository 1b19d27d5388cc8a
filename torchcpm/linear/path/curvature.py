"""The curvature Z P Z' in the working set's coefficients, held in whichever form is smaller.

It is costly, so one is kept for many steps. It only steers them: the answer rests on the score.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.linear.path.penalty import Penalty
from torchcpm.linear.path.profile import Profile
from torchcpm.linear.solver.cutpoint_system import NotPositiveDefiniteError

Solve = Callable[[Tensor], Tensor]


class Bending(NamedTuple):
    """The curvature of a group's length: ``across`` (k,) at right angles to ``directions`` (k,)."""

    across: Tensor
    directions: Tensor


class Curvature(ABC):
    @abstractmethod
    def times(self, vector: Tensor) -> Tensor: ...

    @abstractmethod
    def solver(
        self, free: Tensor, penalty: Penalty, bending: Bending | None, damping: float
    ) -> Solve:
        """Solves with it plus the penalty's curvature, on the columns at positions ``free``.

        ``damping`` for each row is added to the diagonal.
        """

    @abstractmethod
    def follow(self, Z: Tensor, kept: Tensor | None) -> None:
        """The working set is now Z: the old columns at positions ``kept``, and then new ones."""


class ByColumns(Curvature):
    """The k x k matrix itself."""

    def __init__(self, profile: Profile, Z: Tensor) -> None:
        self._profile = profile
        self._matrix = Z.new_empty(0, 0)
        self.follow(Z, None)

    def times(self, vector: Tensor) -> Tensor:
        return self._matrix @ vector

    def solver(
        self, free: Tensor, penalty: Penalty, bending: Bending | None, damping: float
    ) -> Solve:
        matrix = self._matrix.index_select(0, free).gather(1, free.expand(len(free), -1))
        matrix.diagonal().add_(penalty.ridge[free]).add_(damping * len(self._profile.eta))
        if bending is not None and penalty.leader is not None:
            across, directions, leader = (each[free] for each in (*bending, penalty.leader))
            projection = torch.outer(-directions, directions).mul_(leader[:, None] == leader)
            projection.diagonal().add_(1)
            matrix.addcmul_(projection, across)
        root, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise NotPositiveDefiniteError

        def solve(vector: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(root, vector[:, None], upper=False)
            return torch.linalg.solve_triangular(root.T, half, upper=True)[:, 0]

        return solve

    def follow(self, Z: Tensor, kept: Tensor | None) -> None:
        old = self._matrix if kept is None else self._matrix[kept[:, None], kept]
        known, self._matrix = len(old), Z.new_empty(len(Z), len(Z))
        self._matrix[:known, :known] = old
        # A block at a time, which bounds the memory and skips most of one triangle.
        for block in bounded_blocks(len(Z) - known, Z.shape[1], Z.device):
            new = slice(known + block.start, known + block.stop)
            products = self._profile.times(Z[new]) @ Z[: new.stop].T
            self._matrix[new, : new.stop] = products
            self._matrix[: new.start, new] = products[:, : new.start].T


class ByRows(Curvature):
    """P (n, n) and Z, for a ridge that lets in more columns than there are rows."""

    def __init__(self, profile: Profile, Z: Tensor) -> None:
        eye = torch.eye(Z.shape[1], dtype=Z.dtype, device=Z.device)
        self._Z = Z
        values, vectors = torch.linalg.eigh(profile.times(eye))
        # Any negative curvature is left out.
        self._root = vectors * values.clamp(min=0).sqrt()

    def times(self, vector: Tensor) -> Tensor:
        return self._Z @ (self._root @ (vector @ self._Z @ self._root))

    def solver(
        self, free: Tensor, penalty: Penalty, bending: Bending | None, damping: float
    ) -> Solve:
        """By Woodbury's identity, which needs more damping where a column has no ridge."""
        Z, own = self._Z[free], penalty.take(free)
        along = own.ridge.clamp(min=max(damping, 1e-7) * Z.shape[1])[:, None]

        def over_penalty(vectors: Tensor) -> Tensor:
            if bending is None:
                return vectors / along
            across, directions = (each[free, None] for each in bending)
            radial = directions * own.sums(directions * vectors)
            return radial / along + (vectors - radial) / (along + across)

        scaled = over_penalty(Z)
        inner = self._root.T @ (Z.T @ scaled) @ self._root
        inner.diagonal().add_(1)
        root, failed = torch.linalg.cholesky_ex(inner)
        if failed:
            raise NotPositiveDefiniteError

        def solve(vector: Tensor) -> Tensor:
            by_row = torch.cholesky_solve((vector @ scaled @ self._root)[:, None], root)
            return (over_penalty(vector[:, None]) - scaled @ (self._root @ by_row))[:, 0]

        return solve

    def follow(self, Z: Tensor, kept: Tensor | None) -> None:
        self._Z = Z
