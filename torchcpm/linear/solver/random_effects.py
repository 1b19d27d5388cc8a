"""Random effects b = root xi, where xi is standard normal and theta fills each factor's root."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_PRODUCTS = 2 * 10**7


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


class Layout(NamedTuple):
    """Each of ``units`` has room for ``width`` of the smaller factors' effects.

    Attributes:
        homes: The unit of each of the largest factor's effects.
        slots: For each other effect, its unit times ``width`` plus its place there.
    """

    units: int
    width: int
    homes: Tensor
    slots: Tensor

    @classmethod
    def of(cls, factors: tuple[Factor, ...]) -> "Layout":
        lead, top = factors[0], min(factors, key=lambda each: each.groups)
        others, zeros = sum(each.effects for each in factors[1:]), lead.codes.new_zeros
        whole = cls(1, others, zeros(lead.effects), torch.arange(others, device=lead.codes.device))
        if not others:
            return whole
        tops = [zeros(f.groups).scatter_reduce(0, f.codes, top.codes, "amax") for f in factors]
        if not all(torch.equal(t[f.codes], top.codes) for t, f in zip(tops, factors, strict=True)):
            return whole
        homes, *rest = (
            t.repeat_interleave(len(f.columns)) for t, f in zip(tops, factors, strict=True)
        )
        units, order = torch.cat(rest).sort(stable=True)
        places = whole.slots - torch.searchsorted(units, units)
        width = int(places.max()) + 1
        if lead.effects * width**2 > _MOST_PRODUCTS:
            return whole
        return cls(
            top.groups, width, homes, zeros(others).scatter(0, order, units * width + places)
        )

    def total(self, values: Tensor) -> Tensor:
        """Add up, by unit, rows (effects, k) for the largest factor's effects."""
        index = self.homes[:, None].expand_as(values)
        return values.new_zeros(self.units, values.shape[1]).scatter_add(0, index, values)


@dataclass(frozen=True)
class RandomEffects:
    """``factors`` has the one with most effects first. ``nodes`` is 0 if the fit chooses."""

    factors: tuple[Factor, ...]
    nodes: int

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.factors)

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
