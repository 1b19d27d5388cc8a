"""The outcome's distribution averaged over rows, in time that is linear in them.

That average is smooth in the cutpoint, so a few hundred nodes stand in for any number of them.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.distributions.panels import Panels, panel_width
from torchcpm.linear.baselines import Baseline
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.gradient import Gradient, added
from torchcpm.linear.index import EVERY, Index, Rows
from torchcpm.linear.inference.new_rows import NewRows, warn_of_crossing
from torchcpm.outcomes.binning import Bins
from torchcpm.outcomes.levels import Levels


class Averages(NamedTuple):
    """m averages over n rows: what each row (m, n) adds, and their gradient in the fit."""

    value: Tensor
    by_row: Tensor
    gradient: Gradient

    def combined(self, jacobian: Tensor, value: Tensor) -> "Averages":
        """New estimates, with this Jacobian in these."""
        parts = self.by_row, self.gradient.by_cutpoint, self.gradient.by_gamma
        by_row, *gradient = (jacobian.nan_to_num(0) @ each.nan_to_num(0, 0, 0) for each in parts)
        return Averages(value, by_row, Gradient(None, gradient[0], gradient[1]))

    def joined(self, other: "Averages") -> "Averages":
        return Averages(
            value=torch.cat([self.value, other.value]),
            by_row=torch.cat([self.by_row, other.by_row]),
            gradient=Gradient.stacked(
                [self.gradient, other.gradient], self.gradient.by_cutpoint.shape[1]
            ),
        )


class Component(NamedTuple):
    """The rows ``own`` of one stratum, with their ``shares`` of the whole population."""

    own: Rows
    curves: Index
    shares: Tensor

    @property
    def baseline(self) -> Baseline:
        return self.curves.baseline

    def masses(self) -> Tensor:
        """(K,): the share of the whole population at each of this stratum's levels."""
        every, total = self.curves.every[0], self.shares.sum()
        panels = self._panels(every)
        cdf = torch.zeros_like(panels.nodes)
        for block, index, j in self._blocks(panels, every):
            cdf += self.shares[block] @ index.link.cdf(index.at(j))
        cdf = panels.spread(cdf).clamp(0, float(total)).cummax(0).values
        return torch.cat([cdf, total[None]]).diff(prepend=cdf.new_zeros(1))

    def expect(self, scores: Tensor, by_cutpoint: Tensor) -> tuple[Tensor, Tensor]:
        """For scores (m, K) of the levels: each row's mean, and their total's gradient in gamma.

        Its gradient in this stratum's cutpoints is written into ``by_cutpoint``.
        """
        steps = -scores.diff()
        used = (steps != 0).any(0).index_fill(0, self.curves.every[0, :1], True).nonzero()[:, 0]
        panels = self._panels(used)
        weights = panels.gather(steps[:, used])
        by_row = steps.new_empty(len(steps), len(self.shares))
        densities, by_gamma = torch.zeros_like(panels.nodes), steps.new_zeros(())
        for block, index, j in self._blocks(panels, used):
            z, gradient = index.at(j), index.gradient(j)
            by_row[:, block] = scores[:, -1:] + weights @ index.link.cdf(z).T
            pull = index.density(z) * gradient.factor * self.shares[block, None]
            densities += pull.sum(0)
            by_gamma = by_gamma + weights @ torch.einsum("nk,nkp->kp", pull, gradient.by_gamma)
        by_cutpoint[:, self.baseline.first + used] = steps[:, used] * panels.spread(densities)
        return by_row, by_gamma

    def _panels(self, used: Tensor) -> Panels:
        index, points = self.curves, self.curves.alpha[used]
        if not index.shares_cutpoints:
            # Each row has its own cutpoints, which are few.
            return Panels(points, points, 1.0, [(EVERY, EVERY, None)])
        return Panels.over(points, panel_width(index.link) / float(index.effects.rate.max()))

    def _blocks(self, panels: Panels, used: Tensor) -> Iterator[tuple[slice, Index, Tensor]]:
        """Blocks of rows, as indices whose cutpoints ``j`` are the nodes."""
        index, j = self.curves, used[None]
        if index.shares_cutpoints:
            index = index.with_cutpoints(panels.nodes)
            j = index.every
        for block in index.blocks(4 * len(index.alpha)):
            yield block, index.take(block), j


class Mixture:
    """The distribution of the outcome of a row drawn with the given ``shares`` (n,)."""

    def __init__(self, model: Model, rows: NewRows, shares: Tensor) -> None:
        self.model, self.shares = model, shares
        self.components = []
        crossed = torch.zeros_like(shares, dtype=torch.bool)
        for stratum, own in rows.by_stratum():
            if len(baseline := model.baselines[stratum]) < 2:
                raise ValueError(
                    "Some rows are in a stratum whose distribution the data do not identify. "
                    "Pass the other rows as data=."
                )
            index = model.index(baseline, rows.effects.take(own))
            self.components.append(Component(own, index, shares[own]))
            crossed[own] = index.crossed
        warn_of_crossing(rows.labels, crossed)

    @property
    def baselines(self) -> list[Baseline]:
        return [each.baseline for each in self.components]

    def expect(self, scores: list[Tensor]) -> Averages:
        """The means of m scores, given as (m, K) for each stratum's levels."""
        count, cutpoints = len(scores[0]), self.model.maximum.cutpoints.values
        by_row = self.shares.new_empty(count, len(self.shares))
        by_cutpoint, by_gamma = cutpoints.new_zeros(count, len(cutpoints)), []
        for component, own in zip(self.components, scores, strict=True):
            by_row[:, component.own], gradient = component.expect(own, by_cutpoint)
            by_gamma.append(gradient)
        return Averages(
            by_row @ self.shares, by_row, Gradient(None, by_cutpoint, reduce(added, by_gamma))
        )

    def values(self, scores: list[Tensor]) -> Tensor:
        """The means (m,) alone, of scores that may be infinite."""
        pairs = zip(self.components, scores, strict=True)
        return torch.stack([own @ each.masses().clamp(min=1e-300) for each, own in pairs]).sum(0)


class MergedLevels(NamedTuple):
    """The levels of several strata as one set. Whatever any stratum leaves censored is one cell.

    ``places`` has each stratum's levels among them, by its first cutpoint.
    """

    baseline: Baseline
    places: dict[int, Tensor]

    @classmethod
    def of(cls, *mixtures: Mixture) -> "MergedLevels":
        own = {each.first: each for mixture in mixtures for each in mixture.baselines}
        baseline, places = merge_levels(list(own.values()))
        return cls(baseline, dict(zip(own, places, strict=True)))

    def total(self, mixture: Mixture, values: list[Tensor]) -> Tensor:
        """Sum values (K,) of each stratum's levels into the merged ones."""
        total = mixture.shares.new_zeros(len(self.baseline))
        for baseline, own in zip(mixture.baselines, values, strict=True):
            total.index_add_(0, self.places[baseline.first], own.double())
        return total

    def masses(self, mixture: Mixture) -> Tensor:
        return self.total(mixture, [each.masses() for each in mixture.components])

    def expect(self, mixture: Mixture, scores: Tensor) -> Averages:
        return mixture.expect([scores[:, self.places[each.first]] for each in mixture.baselines])

    def cdf(self, mixture: Mixture, cutpoints: Tensor) -> Averages:
        cells = torch.arange(len(self.baseline), device=cutpoints.device)
        return self.expect(mixture, (cells <= cutpoints[:, None]).double())


def merge_levels(baselines: list[Baseline]) -> tuple[Baseline, list[Tensor]]:
    """One set of levels for them all, and the places of each one's levels in it."""
    lead, every = baselines[0], [each.levels for each in baselines]
    if len(baselines) == 1:
        return lead, [torch.arange(len(lead), device=lead.levels.values.device)]
    floor = max((float(e.values[0]) for e in every if e.open_below), default=-torch.inf)
    ceiling = min((float(e.values[-1]) for e in every if e.open_above), default=torch.inf)
    keys = [each.values.double().clamp(min=floor) for each in every]
    for key, each in zip(keys, every, strict=True):
        key[key > ceiling] = torch.inf
        key[-1] = torch.inf if each.open_above else key[-1]
    values, place = torch.cat(keys).unique(return_inverse=True)
    levels = replace(
        lead.levels,
        values=values.clamp(max=ceiling),
        open_below=floor > -torch.inf,
        open_above=ceiling < torch.inf,
    )

    def merged(parts: list[Tensor], how: str) -> Tensor:
        return levels.values.scatter_reduce(0, place, torch.cat(parts), how, include_self=False)

    lows, highs = (list(each) for each in zip(*(b.intervals for b in baselines), strict=True))
    starts = merged(lows, "amin").minimum(levels.values)
    baseline = Baseline(levels, starts=None if lead.starts is None else starts)
    if lead.bins is not None:
        means = merged([each.typical_values for each in baselines], "mean")
        baseline = replace(
            baseline, bins=_shared_bins(levels, starts, merged(highs, "amax"), means)
        )
    return baseline, list(place.split([*map(len, keys)]))


def _shared_bins(levels: Levels, lows: Tensor, highs: Tensor, means: Tensor) -> Bins:
    bins = Bins(lows, highs, means).with_open_ends(levels)
    if (bins.lows[1:] < bins.highs[:-1]).any():
        raise ValueError(
            "These strata or fits have different bins, so their outcomes cannot be put in one "
            "order. Take one stratum at a time, or fit without max_levels."
        )
    return bins
