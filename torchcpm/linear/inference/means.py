"""Conditional means: plain, trimmed and restricted. Each is E(value(Y) | Y in some levels)."""

import math
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.distributions.blocks import map_smooth
from torchcpm.inputs.messages import warn
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.queries import Settings
from torchcpm.outcomes import as_bounds, beyond_bounds


class Average(NamedTuple):
    """The mean of ``values`` over the consecutive levels from ``start``."""

    model: Model
    start: int
    values: Tensor

    def at(self, eta: Tensor, with_gradient: bool = True) -> tuple[Tensor, Tensor | None]:
        """The mean (n,), and its gradient in the cutpoints (n, K - 1)."""
        link, cells = self.model.link, len(self.model.levels)
        stop = self.start + len(self.values)
        z = self.model.cutpoints.padded()[self.start : stop + 1] - eta[:, None]
        if len(self.values) == cells:
            log_total: Tensor | float = 0.0
            mean = self.values[0] + link.sf(z[:, 1:-1]) @ self.values.diff()
        else:
            gaps = pad(self.model.cutpoints.gaps, (1, 1), value=math.inf)[self.start : stop]
            log_mass = link.log_cell(z[:, :-1], z[:, 1:], gaps)
            log_total, mean = log_mass.logsumexp(1, True), log_mass.softmax(1) @ self.values
        if not with_gradient:
            return mean, None
        # Raising an edge moves mass from the level above it to the level below.
        gain = torch.cat([mean[:, None], self.values.expand(len(z), -1), mean[:, None]], 1).diff()
        gradient = (link.log_pdf(z) - log_total).exp_().mul_(gain).neg_()
        return mean, pad(gradient, (self.start, cells - stop))[:, 1:-1]


def whole_mean(model: Model) -> Average:
    levels = model.levels
    if levels.open_below or levels.open_above:
        ends = " and ".join(
            f"{side} {float(levels.values[end]):g}"
            for side, end, is_open in (
                ("below", 0, levels.open_below),
                ("above", -1, levels.open_above),
            )
            if is_open
        )
        other = "" if levels.open_below else ", restricted_mean() for E min(Y, tau)"
        raise ValueError(
            f"The mean is not identified: the outcome is censored {ends}, and the data do not say "
            f"how far it goes. Use trimmed_mean() for E(Y | L <= Y <= U){other}, or quantile()."
        )
    return Average(model, 0, _positions(model))


def trimmed_mean(model: Model, bounds: Any) -> Average:
    levels, (lower, upper) = model.levels, as_bounds(bounds)
    values = levels.values
    for bound in (lower, upper):
        if bound is not None and levels.beyond_censoring(queries.outcome_values(model, bound)[0]):
            raise ValueError(f"bounds: {bound} lies in a censored end. Move it inwards.")
    # Levels equal to a bound are kept; censored ends never are.
    start, stop = int(levels.open_below), len(levels) - levels.open_above
    if lower is not None:
        start = max(start, int((~beyond_bounds(values, (None, lower), levels.tolerance)[1]).sum()))
    if upper is not None:
        stop = min(stop, int(beyond_bounds(values, (upper, None), levels.tolerance)[0].sum()))
    if start >= stop:
        raise ValueError(f"bounds {bounds} hold no uncensored outcome. Widen them.")
    return Average(model, start, _positions(model)[start:stop])


def restricted_mean(model: Model, tau: float | None) -> Average:
    levels = model.levels
    last = float(levels.values[-1])
    if levels.open_below:
        raise ValueError(
            "The restricted mean is not identified: the outcome is censored from below. Use "
            "trimmed_mean(), or give those rows a finite lower end, such as Censored(0, high)."
        )
    tau = last if tau is None else tau
    limit = queries.outcome_values(model, tau)[0]
    if len(limit) != 1:
        raise ValueError(f"tau has {len(limit)} values. Pass one number, and call again for each.")
    if levels.beyond_censoring(limit):
        raise ValueError(f"tau = {tau} is past the last censoring point. Use at most {last:g}.")
    return Average(model, 0, _positions(model, float(limit)))


def mean_table(average: Average, rows: Settings, level: float | None) -> pd.DataFrame:
    model = average.model
    covariance = None if level is None else model.covariance

    def table(eta: Tensor) -> Tensor:
        mean, h = average.at(eta, covariance is not None)
        if h is None or covariance is None:
            return mean[:, None]
        own = (covariance.times(h) * h).sum(1)
        return torch.cat([torch.stack([mean, own, h.sum(1)], 1), h @ covariance.cross.T], 1)

    # All of these depend on a row through eta alone.
    width = len(model.levels) if covariance is None else covariance.width
    parts = map_smooth(table, width, rows.eta)
    columns = {"estimate": parts[:, 0]}
    if level is not None:
        variance = torch.full_like(rows.eta, torch.nan)
        if covariance is not None:
            variance = covariance.combine(parts[:, 1], parts[:, 3:], -parts[:, 2:3] * rows.z)
        columns = queries.symmetric_interval(parts[:, 0], variance, level)
    return queries.long_table(rows.labels, {}, columns)


def _positions(model: Model, cap: float = math.inf) -> Tensor:
    """Where each level's mass is taken to lie, no higher than ``cap``."""
    if model.sample.labels is not None:
        raise ValueError(
            "The outcome is ordered categories, which have no mean. Use cdf() or quantile(), or "
            "fit numeric scores."
        )
    values = model.levels.values.double().clamp(max=cap)
    if model.starts is None:
        return values
    widths = (values - model.starts.double().clamp(max=cap)).nan_to_num(0, 0, 0)
    if widths.any():
        warn(
            "Some mass is known only to lie within intervals, so the mean is not identified "
            f"exactly. Midpoints are used, which may be off by up to {float(widths.max()) / 2:g}.",
        )
    return values - widths / 2
