"""Pooled quantiles. The CDF is pooled on the link's scale, and then inverted as one fit's is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcpm.distributions.step import first_index
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.index import EVERY, Index, Rows
from torchcpm.linear.inference.comparisons.averages import Values, population_band
from torchcpm.linear.inference.comparisons.contrasts import Quantity
from torchcpm.linear.inference.comparisons.mixture import merge_levels
from torchcpm.linear.inference.comparisons.population import Population
from torchcpm.linear.inference.estimates import long_table, read_probabilities
from torchcpm.linear.inference.new_rows import NewRows, joined_strata, warn_of_crossing
from torchcpm.linear.inference.predictions.quantiles import Band, Quantiles
from torchcpm.linear.intervals import critical_value
from torchcpm.linear.pooling.rubin import Pooled
from torchcpm.linear.pooling.tables import require_same_lines


@dataclass(frozen=True)
class MeanIndex(Index):
    """The mean of several fits' indices, on all their levels. It has values, but no gradient.

    Attributes:
        edges: For each member, which of its own cell edges lies at each of these cutpoints.
    """

    members: Sequence[Index] = ()
    edges: Sequence[Tensor] = ()

    def at(self, j: Tensor, rows: Rows = EVERY) -> Tensor:
        own = self.each_at(j, rows)
        # Beyond a member's levels its index is infinite, so the probabilities are averaged.
        beyond = self.link.icdf(self.link.cdf(own).mean(0))
        return own.mean(0).where(own.isfinite().all(0), beyond)

    def each_at(self, j: Tensor, rows: Rows) -> Tensor:
        pairs = zip(self.members, self.edges, strict=True)
        return torch.stack([member.at_edges(edges[j], rows) for member, edges in pairs])

    def margin(self, j: Tensor, rows: Rows, errors: Tensor, level: float, df: float) -> Tensor:
        """From the members' standard ``errors`` (m, n, k)."""
        own, tail = self.each_at(j, rows), (1 - level) / 2
        margin = Pooled.of(own, errors.square(), df).margin(tail)
        if (is_finite := own.isfinite().all(0)).all():
            return margin
        cdf = Pooled.of(self.link.cdf(own), (errors * self.density(own)).square(), df)
        inwards = cdf.value + (0.5 - cdf.value).sign() * cdf.margin(tail)
        beyond = (self.link.icdf(inwards.clamp(0, 1)) - self.link.icdf(cdf.value)).abs()
        return margin.where(is_finite, beyond.nan_to_num(0))

    def cell_of(self, target: Tensor) -> Tensor:
        return first_index(
            lambda cell: self.at_edges(cell + 1) >= target,
            len(self.alpha) + 1,
            target.shape,
            target.device,
        )


def pooled_band(models: Sequence[Model], bands: Sequence[Band], level: float | None) -> Band:
    members = [band.index for band in bands]
    baseline, places = merge_levels([each.baseline for each in members])
    if not any(each.baseline.levels.values.is_floating_point() for each in members):
        whole = replace(baseline.levels, values=baseline.levels.values.long())
        baseline = replace(baseline, levels=whole)
    every = torch.arange(len(baseline) - 1, device=models[0].device)
    index = MeanIndex(
        link=members[0].link,
        baseline=baseline,
        cutpoints=Cutpoints(every.double(), every.double().diff()),
        effects=members[0].effects,
        members=members,
        edges=[torch.searchsorted(own.contiguous(), every, right=True) for own in places],
    )
    heavy = every.new_zeros(len(baseline)).index_add_(
        0, torch.cat(places), torch.cat([band.heavy for band in bands]).long()
    )
    if level is None:
        return Band(index, heavy > 0, None)

    def margin(j: Tensor, rows: Rows) -> Tensor:
        errors = []
        for model, band, edges in zip(models, bands, index.edges, strict=True):
            assert band.margin is not None
            own = band.margin(band.index.nearest_cutpoint(edges[j]), rows)
            errors.append(own / critical_value(level, model.df))
        return index.margin(j, rows, torch.stack(errors), level, min(each.df for each in models))

    return Band(index, heavy > 0, margin)


def pooled_quantiles(
    models: Sequence[Model],
    rows: Sequence[NewRows],
    q: Tensor,
    level: float | None,
    method: str | None,
) -> Quantiles:
    """``rows`` has the same rows, as each of the models reads them."""
    groups, found = rows[0].by_stratum(), []
    crossed = torch.zeros(len(rows[0].labels), dtype=torch.bool, device=q.device)
    for stratum, own in groups:
        if all(len(model.baselines[stratum]) > 1 for model in models):
            bands = []
            for model, each in zip(models, rows, strict=True):
                index = model.index(model.baselines[stratum], each.effects.take(own))
                bands.append(Band.of_rows(model, index, level))
                crossed[own] |= index.crossed
            found.append((own, pooled_band(models, bands, level).inverted(models[0], q, method)))
    warn_of_crossing(rows[0].labels, crossed)
    quantiles = joined_strata(found, len(groups), len(crossed))
    quantiles.warn_of_ties()
    return quantiles


def average_table(
    populations: Sequence[Population], values: Values, quantity: Quantity, level: float, by: Any
) -> pd.DataFrame:
    """A population's quantiles. ``populations`` has each imputation's rows."""
    models, tables = [each.model for each in populations], []
    q = read_probabilities(quantity.at, models[0].device)
    rows = [each.rows(values, "values") for each in populations]
    groups = [each.groups(by) for each in populations]
    require_same_lines([pd.concat([group.name for group in each]) for each in groups])
    for alike in zip(*groups, strict=True):
        bands = [
            population_band(group.population, group.population.mixture(own), level)
            for group, own in zip(alike, rows, strict=True)
        ]
        found = pooled_band(models, bands, level).by_woodruff(models[0], q, quantity.method)
        found.warn_of_ties()
        table = long_table(None, quantity.keys(models[0]), found.columns(models[0]))
        tables.append(alike[0].named(table))
    return pd.concat(tables, ignore_index=True)
