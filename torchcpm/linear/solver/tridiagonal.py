"""Factor T = diag(excess) + the Laplacian of a path with the given couplings, as T = R'R.

Vectors lie along the last dimension, so a (m, size) tensor is m right-hand sides.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from scipy.linalg.lapack import dpttrf
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import row_blocks, uses_shortcuts

_FEW_NUMBERS = 2**17


class Tridiagonal(ABC):
    @abstractmethod
    def forward_(self, b: Tensor) -> Tensor:
        """Overwrite b with inv(R') b."""

    @abstractmethod
    def backward_(self, y: Tensor) -> Tensor:
        """Overwrite y with inv(R) y. White noise becomes a draw from N(0, inv(T))."""

    @abstractmethod
    def inverse_diagonal(self) -> Tensor: ...

    def solve(self, b: Tensor) -> Tensor:
        return self.backward_(self.forward_(b.clone()))


def factor(excess: Tensor, coupling: Tensor, scratch: Tensor) -> Tridiagonal | None:
    """None unless T is positive definite. The factor may live in ``scratch`` (2, size)."""
    if uses_shortcuts(excess.device) and coupling.numel():
        sweeps = Sweeps.attempt(excess, coupling, scratch)
        if sweeps is not None:
            return sweeps
    reduction = CyclicReduction(excess, coupling)
    return reduction if reduction.is_positive_definite() else None


def factor_each(excess: Tensor, coupling: Tensor, real: Tensor) -> Tridiagonal:
    """Many systems (m, size), padded where ``real`` is false. One that is not definite gives NaN.

    Padding must have an excess of 1, no coupling, and zeros on the right-hand side.
    """
    if uses_shortcuts(excess.device) and coupling.numel():
        sweeps = Sweeps.attempt(excess, coupling, excess.new_empty(2, *excess.shape), real)
        if sweeps is not None:
            return sweeps
    return CyclicReduction(excess, coupling)


class CyclicReduction(Tridiagonal):
    """Eliminate every other node, again and again: O(log size) operations on any device.

    It never adds a coupling to an excess and later subtracts it, so it stays exact when the
    couplings are 1e15 times larger.
    """

    def __init__(self, excess: Tensor, coupling: Tensor) -> None:
        """Leading dimensions are separate systems."""
        self._stages: list[tuple[Tensor, Tensor, Tensor]] = []
        while excess.shape[-1] > 1:
            dropped, kept = excess[..., 1::2], excess[..., ::2].clone()
            to_left, to_right = coupling[..., ::2], coupling[..., 1::2]
            inner = to_right.shape[-1]
            pivot = dropped + to_left
            pivot[..., :inner] += to_right
            left, right = to_left / pivot, to_right / pivot[..., :inner]
            kept[..., : left.shape[-1]].addcmul_(left, dropped)
            kept[..., 1:].addcmul_(right, dropped[..., :inner])
            self._stages.append((left, right, pivot.rsqrt_()))
            excess, coupling = kept, right * to_left[..., :inner]
        self._root = excess.rsqrt()

    def is_positive_definite(self) -> Tensor:
        scales = torch.cat([self._root, *(scale for _, _, scale in self._stages)], -1)
        return ((scales > 0) & scales.isfinite()).all(-1)

    def forward_(self, b: Tensor) -> Tensor:
        kept = b
        for left, right, scale in self._stages:
            dropped, kept = kept[..., 1::2], kept[..., ::2]
            kept[..., : left.shape[-1]].addcmul_(left, dropped)
            kept[..., 1:].addcmul_(right, dropped[..., : right.shape[-1]])
            dropped.mul_(scale)
        kept.mul_(self._root)
        return b

    def backward_(self, y: Tensor) -> Tensor:
        y[..., :1].mul_(self._root)
        for depth, (left, right, scale) in reversed(list(enumerate(self._stages))):
            stage = y[..., :: 2**depth]
            dropped, kept = stage[..., 1::2], stage[..., ::2]
            dropped.mul_(scale).addcmul_(left, kept[..., : left.shape[-1]])
            dropped[..., : right.shape[-1]].addcmul_(right, kept[..., 1:])
        return y

    def inverse_diagonal(self) -> Tensor:
        variance, adjacent = self._root.square(), self._root[:0]
        for left, right, scale in reversed(self._stages):
            size, count = len(variance) + len(left), len(left)
            right, across = pad(right, (0, 1))[:count], pad(adjacent, (0, 1))[:count]
            with_left = left * variance[:count] + right * across
            with_right = left * across + right * pad(variance[1:], (0, 1))[:count]
            own = scale.square() + left * with_left + right * with_right
            merged = variance.new_empty(size)
            merged[::2], merged[1::2] = variance, own
            variance = merged
            adjacent = torch.stack([with_left, with_right], 1).flatten()[: size - 1]
        return variance


class Sweeps(Tridiagonal):
    """The CPU's shortcut: LAPACK finds the pivots, and each sweep is a scaled cumulative sum."""

    def __init__(self, before: Tensor, after: Tensor) -> None:
        self._before, self._after = before, after

    @classmethod
    def attempt(
        cls, excess: Tensor, coupling: Tensor, scratch: Tensor, real: Tensor | None = None
    ) -> "Sweeps | None":
        """None where rounding would swallow the excess, or the scaling would overflow.

        Several systems are factored as one, with no coupling from each to the next.
        """
        limit = 1e15 / excess.shape[-1]
        if real is None:
            keeps_digits = float(coupling.max()) < limit * float(excess.sum())
        else:
            keeps_digits = bool((coupling.amax(-1) < limit * (excess * real).sum(-1)).all())
        if not keeps_digits:
            return None
        # NumPy's slices cost less than torch's, and LAPACK works on them in place.
        (after, decay), both, adjacent = scratch.unbind(), scratch.numpy(), coupling.numpy()
        diagonal, ratios = both[0], both[1]
        ratios[..., 0], ratios[..., 1:] = 0, adjacent
        np.add(excess.numpy(), ratios, out=diagonal)[..., :-1] += adjacent
        pivots, below = diagonal.reshape(-1), ratios.reshape(-1)[1:]
        pivots[:], below[:], failed = dpttrf(pivots, below, True, True)
        ratios[..., 0] = 1
        (decay if real is None else decay.masked_fill_(~real, 1)).cumprod_(-1)
        smallest, largest = decay.aminmax()
        if failed or not (float(smallest) > 1e-100 and float(largest) < 1e100):
            return None
        after.rsqrt_().mul_(decay)
        return cls(decay.reciprocal_(), after if real is None else after.mul_(real))

    def forward_(self, b: Tensor) -> Tensor:
        if len(blocks := self._blocks(b)) == 1:
            return b.mul_(self._before).cumsum_(-1).mul_(self._after)
        carry = None
        for block in blocks:
            carry = self.forward_part_(b[..., block], block, carry)
        return b

    def forward_part_(self, part: Tensor, block: slice, carry: Tensor | None) -> Tensor:
        """:meth:`forward_` for one block of b. It returns what the next block must be given."""
        part.mul_(self._before[..., block])
        if carry is not None:
            part[..., 0] += carry
        carry = part.cumsum_(-1)[..., -1].clone()
        part.mul_(self._after[..., block])
        return carry

    def backward_(self, y: Tensor) -> Tensor:
        if len(blocks := self._blocks(y)) == 1:
            sums = y.mul_(self._after).flip(-1).cumsum_(-1).flip(-1)
            return torch.mul(sums, self._before, out=y)
        carry = None
        for block in reversed(blocks):
            part = y[..., block].mul_(self._after[..., block]).flip(-1)
            if carry is not None:
                part[..., 0] += carry
            carry = part.cumsum_(-1)[..., -1]
            torch.mul(part.flip(-1), self._before[..., block], out=y[..., block])
        return y

    def inverse_diagonal(self) -> Tensor:
        return self._after.square().flip(0).cumsum(0).flip(0) * self._before.square()

    def _blocks(self, b: Tensor) -> list[slice]:
        if b.numel() <= _FEW_NUMBERS:
            return [slice(None)]
        return row_blocks(b.shape[-1], b.shape[:-1].numel(), b.device)
