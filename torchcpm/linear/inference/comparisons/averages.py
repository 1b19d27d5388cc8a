"""Means, probabilities and quantiles of a population, and differences between two treatments."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.likelihood import Cutpoints
from torchcpm.linear import intervals
from torchcpm.linear.index import Effects, Index, Rows
from torchcpm.linear.inference.comparisons.contrasts import (
    Quantity,
    difference_columns,
    quantile_difference,
)
from torchcpm.linear.inference.comparisons.mixture import Averages, MergedLevels, Mixture
from torchcpm.linear.inference.comparisons.population import Population
from torchcpm.linear.inference.estimates import Columns, Estimate, long_table, read_probabilities
from torchcpm.linear.inference.predictions.probabilities import locate
from torchcpm.linear.inference.predictions.quantiles import Band, QuantileCurve, Quantiles

PROBABILISTIC_INDEX = "probabilistic_index"
SHARES = "probabilities"
_MOST_SHARES = 200
Values = Mapping[str, Any] | None


def average(
    population: Population, values: Values, quantity: Quantity, level: float, by: Any = None
) -> pd.DataFrame:
    rows = population.rows(values, "values")
    return population.by_group(by, lambda own: _average(own, own.mixture(rows), quantity, level))


def _average(
    population: Population, mixture: Mixture, quantity: Quantity, level: float
) -> pd.DataFrame:
    model = population.model
    if quantity.of == "quantile":
        columns = _quantiles(population, mixture, quantity, level)[0].columns(model)
        return long_table(None, quantity.keys(model), columns)
    keys, ((found, by_row),) = expectations([mixture], quantity)
    variance = population.covariance(found.gradient, by_row).diagonal()
    if found.censored is None:
        critical = intervals.critical_value(level, model.df)
        return long_table(None, keys, found.interval(variance, critical))
    return long_table(None, keys, _probability_columns(found, variance, level, model.df))


def average_contrast(
    population: Population,
    settings: Mapping[str, Values],
    quantity: Quantity,
    level: float,
    ratio: bool,
    by: Any = None,
) -> pd.DataFrame:
    """``settings`` has a and b; and for a difference of differences, two more."""
    if len(settings) > 2 and quantity.of in ("quantile", PROBABILISTIC_INDEX):
        raise ValueError(
            f"versus= does not work with of={quantity.of!r}. Use a mean or a probability."
        )
    every = [population.rows(values, name) for name, values in settings.items()]

    def answer(own: Population) -> pd.DataFrame:
        return _average_contrast(own, [own.mixture(rows) for rows in every], quantity, level, ratio)

    return population.by_group(by, answer)


def _average_contrast(
    population: Population, sides: list[Mixture], quantity: Quantity, level: float, ratio: bool
) -> pd.DataFrame:
    model = population.model
    critical = intervals.critical_value(level, model.df)
    if quantity.of == PROBABILISTIC_INDEX:
        return long_table(None, {}, _probabilistic_index(population, sides, level, ratio))
    if quantity.of == "quantile":
        (one, first), (two, second) = (_quantiles(population, s, quantity, level) for s in sides)
        difference = first.gradient.minus(second.gradient), first.by_row - second.by_row
        each = (first.gradient, first.by_row), (second.gradient, second.by_row), difference
        variances = tuple(population.covariance(*own).diagonal()[None] for own in each)
        columns = quantile_difference(model, one, two, variances, quantity, level, ratio)
        return long_table(None, quantity.keys(model), columns)
    keys, expected = expectations(sides, quantity)
    a, b, *others = (own.log() if ratio else own for own in expected)
    found, by_row = a.minus(b).minus(others[0].minus(others[1])) if others else a.minus(b)
    variance = population.covariance(found.gradient, by_row).diagonal()
    columns = difference_columns(found, variance, critical, model.df, quantity, ratio, len(sides))
    return long_table(None, keys, columns)


class Expectation(NamedTuple):
    """A population's mean or some of its probabilities (m,), and what each row adds (m, n)."""

    estimate: Estimate
    by_row: Tensor

    def log(self) -> "Expectation":
        return Expectation(self.estimate.log(), self.by_row / self.estimate.value[:, None])

    def minus(self, other: "Expectation") -> "Expectation":
        return Expectation(self.estimate.minus(other.estimate), self.by_row - other.by_row)


def expectations(
    mixtures: list[Mixture], quantity: Quantity
) -> tuple[dict[str, np.ndarray], list[Expectation]]:
    """The column that tells their lines apart, and each mixture's."""
    if quantity.of == SHARES:
        return _shares(mixtures)
    expected = _probabilities if quantity.is_probability else _mean
    return quantity.keys(mixtures[0].model), [expected(each, quantity) for each in mixtures]


def _shares(mixtures: list[Mixture]) -> tuple[dict[str, np.ndarray], list[Expectation]]:
    """The share at each level. A category that is no level has none, unless censoring hides it."""
    baselines, merged = mixtures[0].model.baselines, MergedLevels.of(*mixtures)
    levels = merged.baseline.levels
    if len(levels) > _MOST_SHARES:
        raise ValueError(
            f"{len(levels):,} levels are too many for a share at each. Average 'cdf' at the "
            "values that matter."
        )
    y, censored = levels.values, merged.baseline.censored
    scores = torch.eye(len(y), dtype=torch.float64, device=y.device)
    hidden = torch.zeros_like(censored)
    if baselines.categories is not None and baselines.bins is None:
        y = torch.arange(len(baselines.categories), dtype=torch.float64, device=y.device)
        scores = (y[:, None] == levels.values).double()
        hidden = levels.beyond_censoring(y) & ~scores.any(1)
        censored = hidden | (scores * censored).any(1)
    found = []
    for mixture in mixtures:
        value, by_row, gradient = merged.expect(mixture, scores)
        value = value.clamp(0, 1).masked_fill(hidden, torch.nan)
        found.append(Expectation(Estimate(value, gradient, value, value, censored), by_row))
    return {"y": baselines.shown(y)}, found


def _mean(mixture: Mixture, quantity: Quantity) -> Expectation:
    model, scores = mixture.model, []
    for baseline in mixture.baselines:
        start, values, extremes = quantity.mean_kind(model, baseline)
        lines = torch.stack([torch.ones_like(values), values, *(extremes or ())])
        scores.append(pad(lines, (start, len(baseline) - start - len(values))))
    # A trimmed mean is a total over a share; for any other that share is 1.
    both = mixture.expect([each[:2] for each in scores])
    share, total = both.value
    mean = (total / share)[None]
    found = both.combined(torch.stack([-mean[0] / share, 1 / share])[None], mean)
    least = greatest = mean
    if model.baselines.bins is not None:
        least, greatest = (mixture.values([each[2:] for each in scores]) / share).split(1)
    return Expectation(Estimate(mean, found.gradient, least, greatest), found.by_row)


def _probabilities(mixture: Mixture, quantity: Quantity) -> Expectation:
    y = mixture.model.baselines.read(quantity.at)[0]
    places = [locate(baseline, y) for baseline in mixture.baselines]
    unknown, in_bin = (
        torch.stack([getattr(each, mark) for each in places]).any(0)
        for mark in ("unknown", "in_bin")
    )

    def scores(share_of_bin: float | None) -> list[Tensor]:
        found = []
        for baseline, place in zip(mixture.baselines, places, strict=True):
            share = place.share if share_of_bin is None else place.in_bin.double() * share_of_bin
            cells = torch.arange(len(baseline), device=y.device)
            below = ((place.edge + share)[:, None] - cells).clamp(0, 1)
            found.append(1 - below if quantity.of == "exceedance" else below)
        return found

    found = mixture.expect(scores(None))
    least = greatest = value = found.value.clamp(0, 1).masked_fill(unknown, torch.nan)
    if in_bin.any():
        ends = torch.stack([mixture.values(scores(share)) for share in (0.0, 1.0)]).clamp(0, 1)
        least, greatest = ends.amin(0).minimum(value), ends.amax(0).maximum(value)
    estimate = Estimate(value, found.gradient, least, greatest, unknown | in_bin)
    return Expectation(estimate, found.by_row)


def _probability_columns(found: Estimate, variance: Tensor, level: float, df: float) -> Columns:
    assert found.censored is not None
    variance = variance.masked_fill(found.value.isnan(), torch.nan)
    middle, low, high = (
        intervals.probability_interval(each, variance, level, df)
        for each in (found.value, found.least, found.greatest)
    )
    lower, upper = low["lower"].minimum(middle["lower"]), high["upper"].maximum(middle["upper"])
    return middle | {"lower": lower, "upper": upper, "censored": found.censored}


def population_band(population: Population, mixture: Mixture, level: float) -> Band:
    """The population's CDF, in the form of a single row's."""
    model, merged = mixture.model, MergedLevels.of(mixture)
    alpha = model.link.icdf(merged.masses(mixture).cumsum(0)[:-1].clamp(1e-300, 1 - 2e-16))
    origin = Effects.of_shift(alpha.new_zeros(1))
    index = Index(model.link, merged.baseline, Cutpoints(alpha, alpha.diff()), origin)
    heavy = merged.total(mixture, [model.heavy_ties[each.cells] for each in mixture.baselines]) > 0
    critical = intervals.critical_value(level, model.df)

    def margin(j: Tensor, rows: Rows) -> Tensor:
        cdf = merged.cdf(mixture, j[0])
        se = population.covariance(cdf.gradient, cdf.by_row).diagonal().sqrt()
        return critical * (se / index.density(alpha[j])).nan_to_num(0)

    return Band(index, heavy, margin)


def _quantiles(
    population: Population, mixture: Mixture, quantity: Quantity, level: float
) -> tuple[Quantiles, Averages]:
    """With the CDF at the estimates."""
    model, band = mixture.model, population_band(population, mixture, level)
    q = read_probabilities(quantity.at, model.device)
    found = band.by_woodruff(model, q, quantity.method)
    found.warn_of_ties()
    cell = band.index.cell_of(QuantileCurve.of(model, band.index, q, quantity.method).target)
    return found, MergedLevels.of(mixture).cdf(mixture, band.index.nearest_cutpoint(cell + 1)[0])


def _probabilistic_index(
    population: Population, sides: list[Mixture], level: float, ratio: bool
) -> Columns:
    """P(Y_a > Y_b), with half of any ties, for two independent members of the population."""
    model, merged = population.model, MergedLevels.of(*sides)
    first, second = (merged.masses(side) for side in sides)
    beats, beaten = second.cumsum(0) - second / 2, 1 - first.cumsum(0) + first / 2
    parts = merged.expect(sides[0], beats[None]).joined(merged.expect(sides[1], beaten[None]))
    value, by_row, gradient = parts.combined(first.new_ones(1, 2), parts.value[:1])
    # Two outcomes in one bin could be in either order.
    bins = merged.baseline.bins
    doubt = 0.0 if bins is None else (first * second)[bins.lows < bins.highs].sum() / 2
    found = Estimate(
        value, gradient, value - doubt, value + doubt, merged.baseline.censored.any()[None]
    )
    columns = _probability_columns(
        found, population.covariance(gradient, by_row)[0], level, model.df
    )
    nearest = torch.full_like(value, 0.5).clamp(found.least, found.greatest)
    z = nearest.logit() * nearest * (1 - nearest) / columns["se"]
    if ratio:
        odds = {
            name: columns[name] / (1 - columns[name]) for name in ("estimate", "lower", "upper")
        }
        columns = odds | {"censored": columns["censored"]}
    return columns | {"p": intervals.two_sided_p(z, model.df)}
