"""Means, probabilities and quantiles of a population, and differences between two treatments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.linear import intervals
from torchcpm.linear.fitted.baselines import Baseline
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import quantiles, queries
from torchcpm.linear.inference.answers import Columns
from torchcpm.linear.inference.contrasts import Quantity, difference_columns, quantile_difference
from torchcpm.linear.inference.curves import EVERY, Curves
from torchcpm.linear.inference.differences import Difference, logged
from torchcpm.linear.inference.marginal import Marginal, Merged
from torchcpm.linear.inference.population import Estimates, Population
from torchcpm.linear.inference.probabilities import density, index_at
from torchcpm.linear.inference.queries import Settings, outcome_values

INDEX = "probabilistic_index"
Values = Mapping[str, Any] | None
At = dict[str, np.ndarray]


def average(
    population: Population, values: Values, quantity: Quantity, level: float
) -> pd.DataFrame:
    model = population.model
    marginal = Marginal(model, population.rows(values, "values"), population.weights)
    if quantity.of == "quantile":
        q, found, _ = _quantiles(population, marginal, quantity, level)
        shown: dict[str, Any] = {
            k: queries.shown(model, found[k]) for k in ("estimate", "lower", "upper")
        }
        return queries.long_table(None, q, {**shown, "censored": found["censored"]})
    at, estimates, censored = _expected(marginal, quantity)
    variance = population.covariance(estimates).diagonal()
    if censored is None:
        return queries.long_table(
            None, at, intervals.symmetric_interval(estimates.value, variance, level, model.df)
        )
    columns = intervals.probability_interval(estimates.value, variance, level, model.df)
    return queries.long_table(None, at, {**_blanked(columns, censored), "censored": censored})


def average_contrast(
    population: Population, a: Values, b: Values, quantity: Quantity, level: float, ratio: bool
) -> pd.DataFrame:
    model = population.model
    sides = [
        Marginal(model, population.rows(v, k), population.weights)
        for k, v in {"a": a, "b": b}.items()
    ]
    if quantity.of == INDEX:
        return queries.long_table(
            None, {}, _probabilistic_index(population, *sides, level=level, ratio=ratio)
        )
    if quantity.of == "quantile":
        (q, one, first), (_, two, second) = (
            _quantiles(population, s, quantity, level) for s in sides
        )
        covariance, count = population.covariance(Estimates.joined(first, second)), len(first.value)
        own = covariance.diagonal().view(2, count)
        correlation = (covariance.diagonal(count) / own.prod(0).sqrt()).clamp(-1, 1)
        if quantity.method == "discrete":
            correlation = correlation.masked_fill(one["coarse"] | two["coarse"], -1)
        return queries.long_table(
            None, q, quantile_difference(model, one, two, correlation, level, ratio)
        )
    (at, first, unknown), (_, second, also) = (_expected(side, quantity) for side in sides)
    censored = None if unknown is None or also is None else unknown | also
    (u, du), (v, dv) = (
        logged(
            each.value if censored is None else each.value.masked_fill(censored, torch.nan), ratio
        )
        for each in (first, second)
    )
    gap = Estimates.joined(first, second).mixed(
        torch.cat([du.diag(), -dv.diag()], 1).nan_to_num(), u - v
    )
    covariance = population.covariance(gap)
    variance = covariance.diagonal().masked_fill(gap.value.isnan(), torch.nan)
    found = Difference(gap.value, variance, lambda: covariance, at, censored)
    return queries.long_table(None, at, difference_columns(model, found, quantity.of, level, ratio))


def _expected(marginal: Marginal, quantity: Quantity) -> tuple[At, Estimates, Tensor | None]:
    """The estimates of a mean or of probabilities; for those, marks of the ones unknown."""
    model, scores = marginal.model, []
    if quantity.of in ("cdf", "exceedance"):
        y, written = outcome_values(model, quantity.at)
        censored = torch.zeros_like(y, dtype=torch.bool)
        for _, curves, _ in marginal.strata:
            cells = torch.arange(len(curves.levels), device=y.device)
            above = cells >= curves.levels.edge_at(y)[:, None]
            scores.append((above if quantity.of == "exceedance" else ~above).double())
            censored |= index_at(curves.take(slice(1)), y).censored[0]
        found = marginal.expect(scores)
        return {"y": written}, found._replace(value=found.value.clamp(0, 1)), censored
    for _, curves, _ in marginal.strata:
        start, values = quantity.mean_kind(model, curves.baseline)
        both = torch.stack([values, torch.ones_like(values)])
        scores.append(pad(both, (start, len(curves.levels) - start - len(values))))
    # A trimmed mean is a total over a share; for any other that share is 1.
    found = marginal.expect(scores)
    mean, share = found.value[0] / found.value[1], found.value[1]
    return {}, found.mixed(torch.stack([1 / share, -mean / share])[None], mean[None]), None


class _OneCurve(Curves):
    """A given CDF in the form of a single row's, from which quantiles are read as usual."""

    def __init__(self, model: Model, baseline: Baseline, cdf: Tensor) -> None:
        self.model, self.baseline, self.levels = model, baseline, baseline.levels
        self.alpha = model.link.icdf(cdf.clamp(1e-300, 1 - 2e-16))
        self.rows = Settings({}, cdf.new_zeros(1), pd.RangeIndex(1))

    def index(self, j: Tensor, rows: Tensor | slice = EVERY) -> Tensor:
        return self.alpha[j]

    def cell_of(self, target: Tensor) -> Tensor:
        return torch.searchsorted(self.alpha, target.contiguous())


def _quantiles(
    population: Population, marginal: Marginal, quantity: Quantity, level: float
) -> tuple[At, Columns, Estimates]:
    """Woodruff's interval: the CDF's own at the estimate, read back through the CDF."""
    model, merged = marginal.model, Merged.of(marginal)
    q, discrete = (
        queries.probabilities(model, quantity.at),
        quantiles.is_discrete(model, quantity.method),
    )
    curves, coarse = (
        _OneCurve(model, merged.baseline, merged.masses(marginal).cumsum(0)[:-1]),
        quantiles.coarse_cells(model),
    )
    baselines, count = [each.curves.baseline for each in marginal.strata], len(curves.alpha)
    censored, coarse = (
        merged.total(marginal, marks) > 0
        for marks in (
            [quantiles.censored_cells(model, each) for each in baselines],
            [coarse[each.first :][: len(each.levels)] for each in baselines],
        )
    )
    censored[-1] |= curves.levels.open_above
    curve = quantiles.QuantileCurve(curves, discrete, censored, q[None])
    cell = curves.cell_of(curve.target)
    edges = torch.cat([cell - 1, cell]).clamp(0, count - 1)
    below = torch.arange(count + 1, device=q.device) <= edges.reshape(-1, 1)
    at_edges = merged.expect(marginal, below.double())
    se = population.covariance(at_edges).diagonal().sqrt().view(2, -1) / density(
        model, curves.alpha[edges]
    )
    reach = intervals.critical_value(level, model.df) * se.nan_to_num(0)
    found = {"estimate": curve.at(cell, 0.0, 0.0), "censored": censored[cell]}
    found["coarse"] = coarse[cell] & ~censored[cell]
    for name, shift, end in (("lower", reach[:1], 0), ("upper", -reach[1:], count)):
        own = curves.cell_of(curve.target - shift)
        found[name] = curve.outermost(curve.at(own, shift, shift), own, end == 0)
        found[name] = found[name] if model.covariance else torch.full_like(se[:1], torch.nan)
        found[f"{name} open"] = (own == end) & (
            curves.levels.open_above if end else curves.levels.open_below
        )
    if not discrete:
        held = curves.levels.values[cell]
        quantiles.warn_if_coarse(held[found["coarse"] & (found["estimate"] != held)], model)
    return (
        {"q": q.cpu().numpy()},
        {k: v[0] for k, v in found.items()},
        Estimates(*(each[len(q) :] for each in at_edges)),
    )


def _probabilistic_index(
    population: Population, *sides: Marginal, level: float, ratio: bool
) -> Columns:
    """P(Y_a > Y_b), with half of any ties, for two independent members of the population."""
    model, merged = population.model, Merged.of(*sides)
    first, second = (merged.masses(side) for side in sides)
    beats, beaten = second.cumsum(0) - second / 2, 1 - first.cumsum(0) + first / 2
    parts = Estimates.joined(
        merged.expect(sides[0], beats[None]), merged.expect(sides[1], beaten[None])
    )
    index = parts.mixed(first.new_ones(1, 2), parts.value[:1])
    variance = population.covariance(index)[0]
    columns = intervals.probability_interval(index.value, variance, level, model.df)
    z = index.value.logit() * index.value * (1 - index.value) / columns["se"]
    if ratio:
        columns = {name: each / (1 - each) for name, each in columns.items() if name != "se"}
    levels, starts, _ = merged.baseline
    hidden = (
        levels.open_below
        or levels.open_above
        or (starts is not None and bool((starts != levels.values).any()))
    )
    return {
        **columns,
        "censored": z.new_full((1,), hidden, dtype=torch.bool),
        "p": intervals.two_sided_p(z, model.df),
    }


def _blanked(columns: Columns, censored: Tensor) -> Columns:
    return {name: each.masked_fill(censored, torch.nan) for name, each in columns.items()}
