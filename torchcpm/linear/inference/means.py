"""Conditional means: plain, trimmed and restricted. Each is E(value(Y) | Y in some levels)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import spans
from torchcpm.distributions.blocks import map_smooth
from torchcpm.distributions.panels import panel_width
from torchcpm.inputs.messages import warn
from torchcpm.linear import intervals
from torchcpm.linear.fitted.baselines import Baseline
from torchcpm.linear.fitted.covariance import ModelBased
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.answers import Columns, by_stratum, curves_of
from torchcpm.linear.inference.curves import Curves
from torchcpm.linear.inference.queries import Settings
from torchcpm.linear.solver.tridiagonal import Sweeps
from torchcpm.links import Logit
from torchcpm.outcomes import as_bounds, beyond_bounds

# Several rows share each pass over the covariance, whose reading is most of the cost.
_ROWS_A_PASS, _BLOCK = 4, 2**13


class Average(NamedTuple):
    """The mean of ``values`` over the consecutive levels from ``start``."""

    start: int
    values: Tensor

    def at(self, curves: Curves, with_gradient: bool = True) -> tuple[Tensor, Tensor | None]:
        """The mean (n,), and its gradient in the index at each cutpoint (n, K - 1)."""
        link, cells = curves.model.link, len(curves.levels)
        stop = self.start + len(self.values)
        if len(self.values) == cells:
            z, steps = curves.index(curves.every), self.values.diff()
            mean = self.values[0] + link.sf(z) @ steps
            return mean, link.log_pdf(z).exp_().mul_(steps.neg_()) if with_gradient else None
        z = curves.edges(torch.arange(self.start, stop + 1, device=self.values.device)[None])
        log_mass = link.log_cell(z[:, :-1], z[:, 1:], curves.gaps()[:, self.start : stop])
        log_total, mean = log_mass.logsumexp(1, True), log_mass.softmax(1) @ self.values
        if not with_gradient:
            return mean, None
        # Raising an edge moves mass from the level above it to the level below.
        gain = torch.cat([mean[:, None], self.values.expand(len(z), -1), mean[:, None]], 1).diff()
        gradient = (link.log_pdf(z) - log_total).exp_().mul_(gain).neg_()
        return mean, pad(gradient, (self.start, cells - stop))[:, 1:-1]


# Gives the average to take in one stratum.
Kind = Callable[[Model, Baseline], Average]


def whole_mean(model: Model, baseline: Baseline) -> Average:
    levels = baseline.levels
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
    return Average(0, _positions(model, baseline))


def trimmed_mean(model: Model, baseline: Baseline, bounds: Any) -> Average:
    levels, (lower, upper) = baseline.levels, as_bounds(bounds)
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
    return Average(start, _positions(model, baseline)[start:stop])


def restricted_mean(model: Model, baseline: Baseline, tau: float | None) -> Average:
    levels = baseline.levels
    if tau is None and model.strata_labels is not None:
        raise ValueError("tau is needed with strata, whose last levels differ. Pass one for all.")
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
    return Average(0, _positions(model, baseline, float(limit)))


def mean_table(model: Model, kind: Kind, rows: Settings, level: float | None) -> pd.DataFrame:
    covariance = None if level is None else model.covariance
    width = len(model.levels) if covariance is None else covariance.width

    def table(average: Average, curves: Curves) -> Tensor:
        """The mean; then its variance, and covariances with gamma, through A; then its gradient."""
        mean, by_index = average.at(curves, covariance is not None)
        if by_index is None or covariance is None:
            return mean[:, None]
        h, by_gamma = curves.gradient(by_index)
        own = covariance.variance_of(h)[:, None]
        return torch.cat([mean[:, None], own, h @ covariance.cross.T, by_gamma], 1)

    def answer(curves: Curves) -> Columns:
        average, size = (
            kind(model, curves.baseline),
            0 if covariance is None else len(covariance.gamma),
        )
        if curves.shifts_only:
            # With z = 1, all of these depend on a row through eta alone.
            def of_eta(eta: Tensor) -> Tensor:
                alike = {k: v[:1].expand(len(eta), -1) for k, v in curves.rows.columns.items()}
                alike["location"] = eta.new_ones(len(eta), 1)
                return table(
                    average, curves_of(model, curves.baseline, Settings(alike, eta, rows.labels))
                )

            streams = isinstance(covariance, ModelBased) and _can_stream(
                covariance, average, curves
            )
            parts = map_smooth(
                partial(_streamed, average, curves) if streams else of_eta,
                width,
                curves.rows.eta,
                panel=panel_width(model.link),
                memory=_BLOCK if streams else width // _ROWS_A_PASS + 1,
            )
            by_gamma = parts[:, 2 + size :]
            if covariance is not None:
                by_gamma = torch.cat([by_gamma[:, :1] * curves.rows.z, by_gamma[:, 1:]], 1)
        else:
            parts = torch.cat(
                [table(average, curves.take(block)) for block in curves.blocks(width)]
            )
            by_gamma = parts[:, 2 + size :]
        variance = torch.full_like(curves.rows.eta, torch.nan)
        if covariance is not None:
            variance = covariance.combine(parts[:, 1], parts[:, 2 : 2 + size], by_gamma)
        return {"estimate": parts[:, 0], "variance": variance}

    columns = by_stratum(model, rows, answer)
    variance = columns.pop("variance")
    if level is not None:
        columns = intervals.symmetric_interval(columns["estimate"], variance, level, model.df)
    return queries.long_table(rows.labels, {}, columns)


def _can_stream(covariance: ModelBased, average: Average, curves: Curves) -> bool:
    swept = isinstance(covariance.system.band, Sweeps) and covariance.system.bridges is None
    return swept and len(average.values) == len(curves.model.levels)


def _streamed(average: Average, curves: Curves, eta: Tensor) -> Tensor:
    """The table of :func:`mean_table`, from blocks of levels that stay in the CPU's cache."""
    link, covariance, steps = curves.model.link, curves.model.covariance, average.values.diff()
    assert isinstance(covariance, ModelBased) and isinstance(covariance.system.band, Sweeps)
    mean, own, slope, carry = (
        average.values[0].repeat(len(eta)),
        torch.zeros_like(eta),
        torch.zeros_like(eta),
        None,
    )
    through = eta.new_zeros(len(eta), len(covariance.gamma))
    for block in spans(len(steps), _BLOCK):
        z = curves.alpha[block] - eta[:, None]
        above = link.sf(z)
        mean.addmv_(above, steps[block])
        h = z.sigmoid_().mul_(above) if type(link) is Logit else link.log_pdf(z).exp_()
        slope += h.mul_(steps[block]).sum(1)
        through.addmm_(h, covariance.drift[:, block].T, alpha=-1)
        carry = covariance.system.band.forward_part_(h, block, carry)
        own += h.square_().sum(1)
    cross = through @ covariance.gamma
    return torch.column_stack([mean, own + (cross * through).sum(1), cross, slope])


def _positions(model: Model, baseline: Baseline, cap: float = math.inf) -> Tensor:
    """Where each level's mass is taken to lie, no higher than ``cap``."""
    if model.sample.labels is not None:
        raise ValueError(
            "The outcome is ordered categories, which have no mean. Use cdf() or quantile(), or "
            "fit numeric scores."
        )
    levels, starts, first = baseline
    values = levels.values.double().clamp(max=cap)
    if model.bin_means is not None:
        means = model.bin_means[first : first + len(levels)].clamp(max=cap)
        inner = slice(int(levels.open_below), len(levels) - levels.open_above)
        warn(
            "max_levels binned the outcome, and a bin stands at one mean for every row. So this "
            "mean is biased for unusual rows, and its interval too narrow. Use quantile(), "
            "cdf(), or a fit without bins."
        )
        return torch.cat([values[: inner.start], means[inner], values[inner.stop :]])
    if model.digest is not None and model.digest.level_means is not None:
        return model.digest.level_means.clamp(max=cap)
    if starts is None:
        return values
    widths = (values - starts.double().clamp(max=cap)).nan_to_num(0, 0, 0)
    if widths.any():
        warn(
            "Some mass is known only to lie within intervals, so the mean is not identified "
            f"exactly. Midpoints are used, which may be off by up to {float(widths.max()) / 2:g}.",
        )
    return values - widths / 2
