"""The outcome's distribution averaged over rows, in time that is linear in them.

That average is smooth in the cutpoint, so a few hundred nodes stand in for any number of them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.distributions.panels import Panels, panel_width
from torchcpm.linear.fitted.baselines import Baseline
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference.answers import curves_of, strata_of, warn_of_crossing
from torchcpm.linear.inference.curves import Curves
from torchcpm.linear.inference.population import Estimates
from torchcpm.linear.inference.probabilities import density
from torchcpm.linear.inference.queries import Settings


class Stratum(NamedTuple):
    """The rows ``own`` of one stratum, with their ``shares`` of the whole population."""

    own: Tensor | slice
    curves: Curves
    shares: Tensor

    def masses(self) -> Tensor:
        """(K,): the share of the whole population at each of this stratum's levels."""
        panels, link = self._panels(self.curves.every[0]), self.curves.model.link
        cdf = sum(
            self.shares[block] @ link.cdf(part.index(j))
            for block, part, j in self._blocks(panels, self.curves.every[0])
        )
        cdf = (
            panels.spread(torch.as_tensor(cdf)).clamp(0, float(self.shares.sum())).cummax(0).values
        )
        return torch.cat([cdf, self.shares.sum()[None]]).diff(prepend=cdf.new_zeros(1))

    def expect(self, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For scores (m, K) of the levels: each row's mean, and their total's two gradients."""
        model, steps = self.curves.model, -scores.diff()
        used = (steps != 0).any(0).index_fill(0, self.curves.every[0, :1], True).nonzero()[:, 0]
        panels = self._panels(used)
        weights, by_row = (
            panels.gather(steps[:, used]),
            steps.new_empty(len(steps), len(self.shares)),
        )
        densities, by_gamma = torch.zeros_like(panels.nodes), steps.new_zeros(())
        for block, part, j in self._blocks(panels, used):
            index, (_, slope, z, extras) = part.index(j), part.linearised(j)
            by_row[:, block] = scores[:, -1:] + weights @ model.link.cdf(index).T
            pull = density(model, index) * slope * self.shares[block, None]
            densities += pull.sum(0)
            further = [] if extras is None else [(pull[..., None] * extras).sum(0)]
            by_gamma = by_gamma - weights @ torch.cat([pull.T @ z, *further], 1)
        by_cutpoint = steps.new_zeros(len(steps), len(model.cutpoints.values))
        by_cutpoint[:, self.curves.baseline.first + used] = steps[:, used] * panels.spread(
            densities
        )
        return by_row, by_cutpoint, by_gamma

    def _panels(self, used: Tensor) -> Panels:
        points, rate = self.curves.alpha[used], self.curves.rate
        if self.curves.model.problem.shapes:
            # Each row has its own cutpoints, which are few.
            return Panels(points, points, 1.0, [(slice(None), slice(None), None)])
        return Panels.over(
            points,
            panel_width(self.curves.model.link) / (1.0 if rate is None else float(rate.max())),
        )

    def _blocks(self, panels: Panels, used: Tensor) -> Iterator[tuple[slice, Curves, Tensor]]:
        """Blocks of rows, as curves whose cutpoints ``j`` are the nodes."""
        model, j = self.curves.model, used[None]
        width = len(self.curves.alpha) if model.problem.shapes else len(panels.nodes)
        for block in bounded_blocks(
            len(self.shares), width * (4 + len(model.gamma) - len(model.beta)), model.device
        ):
            part = self.curves.take(block)
            if not model.problem.shapes:
                part.alpha = panels.nodes
                j = part.every
            yield block, part, j


class Marginal:
    def __init__(self, model: Model, rows: Settings, weights: Tensor) -> None:
        self.model, self.rows, self.strata = model, rows, []
        self.shares = weights / weights.sum()
        crossed = torch.zeros_like(weights, dtype=torch.bool)
        for stratum, own in strata_of(rows):
            baseline = model.baseline(stratum)
            if len(baseline.levels) < 2:
                raise ValueError(
                    "Some rows are in a stratum whose distribution the data do not identify. "
                    "Pass the other rows as data=."
                )
            curves = curves_of(model, baseline, rows.take(own))
            self.strata.append(Stratum(own, curves, self.shares[own]))
            crossed[own] = curves.crossed
        warn_of_crossing(rows.labels[crossed.cpu().numpy()])

    def expect(self, scores: list[Tensor]) -> Estimates:
        """The means of m scores, given as (m, K) for each stratum's levels."""
        found = [each.expect(own) for each, own in zip(self.strata, scores, strict=True)]
        by_row = self.shares.new_empty(len(scores[0]), len(self.shares))
        for each, (own, *_) in zip(self.strata, found, strict=True):
            by_row[:, each.own] = own
        gradients = (torch.as_tensor(sum(each[i] for each in found)) for i in (1, 2))
        return Estimates(by_row @ self.shares, by_row, *gradients)


class Merged(NamedTuple):
    """The levels of several strata as one set. Whatever any stratum leaves censored is one cell."""

    baseline: Baseline
    places: dict[int, Tensor]

    @classmethod
    def of(cls, *marginals: Marginal) -> "Merged":
        own = {s.curves.baseline.first: s.curves.baseline for m in marginals for s in m.strata}
        lead = next(iter(own.values()))
        if len(own) == 1:
            return cls(
                lead, {lead.first: torch.arange(len(lead.levels), device=lead.levels.values.device)}
            )
        every = [each.levels for each in own.values()]
        floor = max((float(e.values[0]) for e in every if e.open_below), default=-torch.inf)
        ceiling = min((float(e.values[-1]) for e in every if e.open_above), default=torch.inf)
        keys = [each.values.double().clamp(min=floor) for each in every]
        for key, each in zip(keys, every, strict=True):
            key[key > ceiling] = torch.inf
            key[-1] = torch.inf if each.open_above else key[-1]
        values, place = torch.cat(keys).unique(return_inverse=True)
        values, starts = values.clamp(max=ceiling), None
        if lead.starts is not None:
            given = torch.cat([each.starts for each in own.values()]).double()  # type: ignore[misc]
            starts = values.scatter_reduce(0, place, given, "amin")
        levels = replace(
            lead.levels,
            values=values,
            open_below=floor > -torch.inf,
            open_above=ceiling < torch.inf,
        )
        return cls(
            Baseline(levels, starts, 0), dict(zip(own, place.split([*map(len, keys)]), strict=True))
        )

    def place(self, stratum: Stratum) -> Tensor:
        return self.places[stratum.curves.baseline.first]

    def total(self, marginal: Marginal, values: list[Tensor]) -> Tensor:
        """Sum values (K,) of each stratum's levels into the merged ones."""
        total = marginal.shares.new_zeros(len(self.baseline.levels))
        for stratum, own in zip(marginal.strata, values, strict=True):
            total.index_add_(0, self.place(stratum), own.double())
        return total

    def masses(self, marginal: Marginal) -> Tensor:
        return self.total(marginal, [each.masses() for each in marginal.strata])

    def expect(self, marginal: Marginal, scores: Tensor) -> Estimates:
        return marginal.expect([scores[:, self.place(each)] for each in marginal.strata])
