"""The precision I + A' W A of the random effects' posterior, factored.

The largest factor's part is block diagonal, and is eliminated first. What is left is dense within
each independent unit: a top group if the factors are nested, and otherwise all the rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.linear.solver.random_effects import Layout


class PosteriorPrecision(NamedTuple):
    """Its Cholesky factor, in parts.

    Attributes:
        inverse: (G, d, d), the inverses of the largest factor's Cholesky blocks.
        across: (G d, width), its coupling with its unit's other effects, times ``inverse``.
        root: (units, width, width), the Cholesky factors of what that leaves of their part.
    """

    layout: Layout
    inverse: Tensor
    across: Tensor
    root: Tensor

    @classmethod
    def factor(
        cls, layout: Layout, d: int, A: Tensor, places: Tensor, W: Tensor
    ) -> "PosteriorPrecision":
        """``A`` and ``places`` are the rows' loadings, of which the first d are that factor's."""
        units, width, first = layout.units, layout.width, len(layout.homes)
        own, slots = places[:d], layout.slots[places[d:] - first]

        def products(a: Tensor, rows: Tensor, b: Tensor, columns: Tensor, *shape: int) -> Tensor:
            index, values = rows[:, None] * shape[1] + columns, (a * W)[:, None] * b
            total = A.new_zeros(shape[0] * shape[1])
            return total.scatter_add(0, index.flatten(), values.flatten()).view(shape)

        blocks = products(A[:d], own, A[:d], torch.arange(d, device=A.device)[:, None], first, d)
        inverse = _inverse_roots(blocks.view(-1, d, d) + A.new_ones(d).diag())
        if not width:
            return cls(layout, inverse, A.new_zeros(first, 0), A.new_zeros(1, 0, 0))
        across = products(A[:d], own, A[d:], slots % width, first, width)
        across = (inverse @ across.view(-1, d, width)).flatten(0, 1)
        explained = (
            across.T @ across
            if units == 1
            else layout.total((across[:, :, None] * across[:, None]).flatten(1))
        )
        left = products(A[d:], slots, A[d:], slots % width, units * width, width)
        left = (left - explained.view_as(left)).view(units, width, width)
        root, failed = torch.linalg.cholesky_ex(left + A.new_ones(width).diag())
        return cls(layout, inverse, across, root.masked_fill(failed[:, None, None] != 0, torch.nan))

    @property
    def half_log_determinant(self) -> Tensor:
        """NaN unless the curvature is positive."""
        return self.root.diagonal(0, 1, 2).log().sum() - self.inverse.diagonal(0, 1, 2).log().sum()

    def solve(self, b: Tensor) -> Tensor:
        (units, width, homes, slots), across = self.layout, self.across
        own, rest = b.split([len(homes), len(slots)])
        own = (self.inverse * own.view(len(self.inverse), 1, -1)).sum(2).flatten()
        if width:
            pull = own @ across if units == 1 else self.layout.total(own[:, None] * across)
            rest = b.new_zeros(units * width).scatter(0, slots, rest) - pull.flatten()
            rest = torch.cholesky_solve(rest.view(units, width, 1), self.root)[..., 0]
            own = own - (across @ rest[0] if units == 1 else (across * rest[homes]).sum(1))
            rest = rest.flatten()[slots]
        own = (self.inverse * own.view(len(self.inverse), -1, 1)).sum(1)
        return torch.cat([own.flatten(), rest])

    def whitened(self, loadings: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Parts whose inner products are covariances within a group and a unit; and the units."""
        (units, width, homes, slots), d = self.layout, self.inverse.shape[1]
        own = (self.inverse[places[0] // d] * loadings[:d].T[:, None]).sum(2)
        if not width:
            return own, own[:, :0], homes[places[0]]
        slots = slots[places[d:] - len(homes)]
        unit = (torch.cat([homes[places[:d]], slots // width]) * (loadings != 0)).amax(0)
        rest = own.new_zeros(len(own), width).scatter_add_(1, slots.T % width, loadings[d:].T)
        for k in range(d):
            rest -= own[:, k, None] * self.across[places[k]]
        if units == 1:
            return own, torch.linalg.solve_triangular(self.root[0], rest.T, upper=False).T, unit
        return (
            own,
            torch.linalg.solve_triangular(self.root[unit], rest[..., None], upper=False)[..., 0],
            unit,
        )


def _inverse_roots(blocks: Tensor) -> Tensor:
    if blocks.shape[1] == 1:
        return blocks.rsqrt()
    root, failed = torch.linalg.cholesky_ex(blocks)
    identity = blocks.new_ones(blocks.shape[1]).diag()
    inverse = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    return inverse.masked_fill(failed[:, None, None] != 0, torch.nan)
