"""Eliminate all the cutpoints but a few, which leaves a tridiagonal system on those."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import inner_products
from torchcpm.linear.solver.tridiagonal import CyclicReduction


class Condensed:
    """The system on the cutpoints ``kept``, which increase from the first to the last.

    It overwrites ``border`` (q, size).

    Attributes:
        excess, coupling, border: As in ``Information``, for the kept cutpoints.
        products: (q, q), what the others contribute to border inv(T) border'.
        definite: Whether the others' own system is positive definite.
    """

    def __init__(self, excess: Tensor, coupling: Tensor, border: Tensor, kept: Tensor) -> None:
        is_kept = torch.zeros_like(excess, dtype=torch.bool).index_fill_(0, kept, True)
        inner = excess.masked_fill(is_kept, 0)
        # What ties each other cutpoint directly to the kept one before it, and to that after it.
        ties = torch.stack(
            [pad(coupling * is_kept[:-1], (1, 0)), pad(coupling * is_kept[1:], (0, 1))]
        )
        ties.masked_fill_(is_kept, 0)
        self._band = CyclicReduction(
            inner + ties.sum(0) + is_kept, coupling * ~(is_kept[:-1] | is_kept[1:])
        )
        self.definite = self._band.is_positive_definite()
        self._kept, self._run = kept, is_kept.cumsum(0) - 1
        self._shares = self._band.solve(ties)
        self.border = border[:, kept]
        for own, row in zip(self.border, border.index_fill_(1, kept, 0), strict=True):
            own += self._to_kept(row)
        self.excess = excess[kept] + self._to_kept(inner)
        self.coupling = coupling[kept[:-1]] * self._shares[1].masked_fill(is_kept, 1)[kept[:-1] + 1]
        self._half = self._band.forward_(border)
        self.products = inner_products(self._half, self._half)

    def expanded(self, weights: Tensor, at_kept: Tensor) -> Tensor:
        """The solution for ``weights`` (q,) times the border, from its values at those kept."""
        before, after = self._shares
        whole = self._band.backward_(weights @ self._half).addcmul_(before, at_kept[self._run])
        return whole.addcmul_(after, pad(at_kept[1:], (0, 1))[self._run]).index_copy_(
            0, self._kept, at_kept
        )

    def _to_kept(self, values: Tensor) -> Tensor:
        before, after = (
            values.new_zeros(len(self._kept)).index_add_(0, self._run, values * each)
            for each in self._shares
        )
        return before + pad(after[:-1], (1, 0))
