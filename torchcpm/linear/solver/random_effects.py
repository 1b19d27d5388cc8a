"""Random effects b = root xi, where xi is standard normal and theta fills each factor's root."""

from typing import NamedTuple

import torch
from torch import Tensor


class Factor(NamedTuple):
    """One grouping of the sorted rows.

    Attributes:
        codes: (n,), each row's group among ``groups``.
        columns: (d, n), whitened, whose coefficients are random.
        entries: (2, t), the row and column of each free entry of the d x d root.
    """

    codes: Tensor
    groups: int
    columns: Tensor
    entries: Tensor

    @property
    def effects(self) -> int:
        return self.groups * len(self.columns)

    def root(self, theta: Tensor) -> Tensor:
        d = len(self.columns)
        flat = theta.new_zeros(d * d).scatter(0, self.entries[0] * d + self.entries[1], theta)
        return flat.view(d, d)


class RandomEffects(NamedTuple):
    """``factors`` has the one with most effects first. ``nodes`` is 0 if the fit chooses."""

    factors: tuple[Factor, ...]
    nodes: int

    @property
    def sizes(self) -> list[int]:
        return [each.entries.shape[1] for each in self.factors]

    def roots(self, gamma: Tensor) -> list[Tensor]:
        """theta is the end of gamma."""
        parts = gamma[-sum(self.sizes) :].split(self.sizes)
        return [each.root(part) for each, part in zip(self.factors, parts, strict=True)]

    def loadings(self, gamma: Tensor, columns: list[Tensor] | None = None) -> Tensor:
        """(all d, n): how each of a row's xi moves it. ``columns`` gives other rows'."""
        columns = columns or [each.columns for each in self.factors]
        return torch.cat([r.T @ own for r, own in zip(self.roots(gamma), columns, strict=True)])

    def places(self, codes: list[Tensor] | None = None) -> Tensor:
        """(all d, n): where those lie among all the xi, which run by factor and then group."""
        found, start = [], 0
        for each, own in zip(self.factors, codes or [f.codes for f in self.factors], strict=True):
            d = len(each.columns)
            found.append(start + own * d + torch.arange(d, device=own.device)[:, None])
            start += each.effects
        return torch.cat(found)
