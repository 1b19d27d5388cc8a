"""Conditional means: plain, trimmed and restricted. Each is E(score(Y) | Y in some levels)."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import spans
from torchcpm.distributions.blocks import map_smooth
from torchcpm.distributions.panels import panel_width, panels_by_rate
from torchcpm.inputs.messages import warn
from torchcpm.inputs.precision import common_dtype
from torchcpm.linear import intervals, refusals
from torchcpm.linear.baselines import Baseline
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.gradient import added
from torchcpm.linear.index import Effects, Index
from torchcpm.linear.inference.estimates import Columns, Estimate, long_table, wald_limits
from torchcpm.linear.inference.new_rows import NewRows, answer_by_stratum
from torchcpm.linear.inference.predictions.interpolated import InterpolatedMeans
from torchcpm.linear.inference.predictions.probabilities import BinWarning
from torchcpm.linear.uncertainty.operators import Covariance
from torchcpm.links import Logit
from torchcpm.outcomes import as_bounds, beyond_bounds

# Several rows share each pass over the covariance, whose reading is most of the cost.
_ROWS_A_PASS = 4
_BLOCK = 2**13
# With fewer rows, the covariance of the nodes costs more than interpolation saves.
_FEWEST_ROWS = 200
# An index that is averaged over random effects costs about this many plain ones.
_AVERAGING = 50
# Each node costs a solve. Panels this much wider still give the steepest row ten digits.
_WIDER = 1.5


class Scores(NamedTuple):
    """What the consecutive levels from ``start`` count as; with bins, also at least and at most."""

    start: int
    values: Tensor
    extremes: tuple[Tensor, Tensor] | None = None

    def mean(self, index: Index, with_slopes: bool = True) -> tuple[Tensor, Tensor | None]:
        """The mean (n,), and its slopes in the index at each cutpoint (n, K - 1)."""
        link, cells = index.link, len(index.baseline)
        if len(self.values) == cells:
            z, steps = index.at(index.every), self.values.diff()
            mean = self.values[0] + link.sf(z) @ steps
            return mean, link.log_pdf(z).exp_().mul_(steps.neg_()) if with_slopes else None
        z, log_mass = self._log_masses(index)
        mean = log_mass.softmax(1) @ self.values
        if not with_slopes:
            return mean, None
        # Raising an edge moves mass from the level above it to the level below.
        gain = torch.cat([mean[:, None], self.values.expand(len(z), -1), mean[:, None]], 1).diff()
        slopes = (link.log_pdf(z) - log_mass.logsumexp(1, True)).exp_().mul_(gain).neg_()
        return mean, pad(slopes, (self.start, cells - self.start - len(self.values)))[:, 1:-1]

    def range(self, index: Index, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest mean that the bins allow."""
        if self.extremes is None:
            return mean, mean
        extremes = torch.stack(self.extremes, 1)

        def table(rows: Index) -> Tensor:
            return self._log_masses(rows)[1].softmax(1).clamp(min=1e-300) @ extremes

        least, greatest = _in_blocks(table, index, index.blocks(len(extremes), 0)).T
        return least, greatest

    def estimate(self, index: Index, cutpoints: int) -> Estimate:
        mean, slopes = self.mean(index)
        assert slopes is not None
        return Estimate(mean, index.chained(slopes, cutpoints), *self.range(index, mean))

    def _log_masses(self, index: Index) -> tuple[Tensor, Tensor]:
        stop = self.start + len(self.values)
        z = index.at_edges(torch.arange(self.start, stop + 1, device=self.values.device)[None])
        return z, index.link.log_cell(z[:, :-1], z[:, 1:], index.gaps()[:, self.start : stop])


# A kind of mean gives the scores for any one stratum.
Kind = Callable[[Model, Baseline], Scores]


def whole_mean(model: Model, baseline: Baseline) -> Scores:
    levels = baseline.levels
    sides = {"below": (levels.open_below, 0), "above": (levels.open_above, -1)}
    ends = [
        f"{side} {float(levels.values[end]):g}" for side, (is_open, end) in sides.items() if is_open
    ]
    if ends:
        other = "" if levels.open_below else ", restricted_mean() for E min(Y, tau)"
        raise ValueError(
            f"The mean is not identified: the outcome is censored {' and '.join(ends)}, and the "
            f"data do not say how far it goes. Use trimmed_mean() for E(Y | L <= Y <= U){other}, "
            "or quantile()."
        )
    return _scores(model, baseline)


def trimmed_mean(model: Model, baseline: Baseline, bounds: Any) -> Scores:
    levels, (lower, upper) = baseline.levels, as_bounds(bounds)
    for side, bound in enumerate((lower, upper)):
        if bound is None:
            _require_own_end(model, baseline, side, "bounds")
        elif levels.beyond_censoring(y := model.baselines.read(bound)[0]):
            raise ValueError(f"bounds: {bound} lies in a censored end. Move it inwards.")
        elif baseline.locate(y).in_bin:
            raise ValueError(
                f"bounds: {bound} is inside a bin, of which the fit knows only the whole. Trim at "
                "the levels that transformation() lists, or use a fit without bins."
            )
    # Levels equal to a bound are kept; censored ends never are, nor a bin that ends at the lower.
    values = levels.values
    if baseline.bins is not None:
        values = baseline.bins.means.to(common_dtype(values.dtype, torch.float64))
    start, stop = int(levels.open_below), len(levels) - levels.open_above
    if lower is not None:
        start = max(start, int((~beyond_bounds(values, (None, lower), levels.tolerance)[1]).sum()))
    if upper is not None:
        stop = min(stop, int(beyond_bounds(values, (upper, None), levels.tolerance)[0].sum()))
    if start >= stop:
        raise ValueError(f"bounds {bounds} hold no uncensored outcome. Widen them.")
    return _scores(model, baseline, slice(start, stop))


def restricted_mean(model: Model, baseline: Baseline, tau: float | None) -> Scores:
    if tau is None and model.baselines.column is not None:
        raise ValueError("tau is needed with strata, whose last levels differ. Pass one for all.")
    if baseline.levels.open_below:
        raise ValueError(
            "The restricted mean is not identified: the outcome is censored from below. Use "
            "trimmed_mean(), or give those rows a finite lower end, such as Censored(0, high)."
        )
    if tau is None:
        _require_own_end(model, baseline, 1, "tau")
        return _scores(model, baseline)
    limit = model.baselines.read(tau)[0]
    if len(limit) != 1:
        raise ValueError(f"tau has {len(limit)} values. Pass one number, and call again for each.")
    if baseline.levels.beyond_censoring(limit):
        last = float(baseline.levels.values[-1])
        raise ValueError(f"tau = {tau} is past the last censoring point. Use at most {last:g}.")
    return _scores(model, baseline, cap=float(limit))


def _require_own_end(model: Model, baseline: Baseline, side: int, argument: str) -> None:
    """The coarse form may have widened a censored end, which would change what a default means."""
    levels = baseline.levels
    is_open, end = (levels.open_below, levels.open_above)[side], levels.values[-side]
    bound = levels.bounds[side]
    if model.baselines.coarse and is_open and (bound is None or end != bound):
        raise ValueError(
            f"In this coarse file the censored end reaches to {float(end):g}, which it may not "
            f"have in the whole fit. Say what you mean with {argument}=."
        )


def _scores(
    model: Model, baseline: Baseline, own: slice = slice(0, None), cap: float = math.inf
) -> Scores:
    """Where each level's mass is taken to lie, no higher than ``cap``."""
    model.require(refusals.MEAN)
    lows, highs = (each.clamp(max=cap) for each in baseline.intervals)
    values = baseline.typical_values.clamp(max=cap)
    if baseline.bins is not None and (lows < highs)[own].any():
        warn(
            "max_levels binned the outcome, and a bin stands at one mean for every row. So this "
            "mean is biased for unusual rows, and its limits are widened to cover the bins. Use "
            "cdf() at the levels, or a fit without bins.",
            BinWarning,
        )
    elif baseline.starts is not None and (widths := highs - lows).any():
        values = highs - widths / 2
        warn(
            "Some mass is known only to lie within intervals, so the mean is not identified "
            f"exactly. Midpoints are used, which may be off by up to {float(widths.max()) / 2:g}.",
        )
    return Scores(
        own.start, values[own], None if baseline.bins is None else (lows[own], highs[own])
    )


def mean_table(model: Model, kind: Kind, rows: NewRows, level: float | None) -> pd.DataFrame:
    def answer(index: Index) -> Columns:
        scores = kind(model, index.baseline)
        if level is None:
            return {"estimate": _by_row(model, scores, index, None)[0]}
        mean, variance = _by_row(model, scores, index, model.uncertainty.joint)
        critical = intervals.critical_value(level, model.df)
        return wald_limits(mean, *scores.range(index, mean), variance, critical)

    return long_table(rows.labels, {}, answer_by_stratum(model, rows, answer))


# With gradients on, blocks are checkpointed, and the first of those imports torch's compiler.
@torch.no_grad()
def _by_row(
    model: Model, scores: Scores, index: Index, covariance: Covariance | None
) -> tuple[Tensor, Tensor]:
    """Each row's mean, and with a covariance its variance."""
    width = len(model.baselines.levels) if covariance is None else covariance.width
    shift = index.effects.shift
    table = partial(_table, scores, covariance)
    if index.effects.differ_by_shift_alone and len(index):
        # All of the table is then a smooth function of one number, apart from the shift's Jacobian.
        def at_shifts(values: Tensor) -> Tensor:
            alike = index.effects.take(slice(1)).expanded(len(values))
            return table(
                replace(index, effects=replace(alike, shift=Effects.of_shift(values).shift))
            )

        streams = covariance is not None and covariance.streams and index.is_shift_and_scale
        streams &= index.effects.log_scale is None and len(scores.values) == len(
            model.baselines.levels
        )
        found = map_smooth(
            partial(_streamed_table, scores, covariance, index) if streams else at_shifts,
            width if index.is_shift_and_scale else width * _AVERAGING,
            shift.value,
            panel=panel_width(model.link) / float(index.effects.rate[0]),
            memory=_BLOCK if streams else width // _ROWS_A_PASS + 1,
        )
        jacobian = shift.jacobian
    else:
        found = _unlike_rows_table(scores, covariance, index, width)
        jacobian = shift.jacobian[:, :0]
    if covariance is None:
        return found[:, 0], found[:, 0]
    mean, own, by_shift = found[:, :3].T
    cross, by_gamma = found[:, 3:].tensor_split([len(covariance.gamma)], 1)
    return mean, covariance.combined(own, cross, added(by_gamma, by_shift[:, None] * jacobian))


def _unlike_rows_table(
    scores: Scores, covariance: Covariance | None, index: Index, width: int
) -> Tensor:
    """:func:`_table` for rows that differ in scale, shape or the variance of random effects."""
    table = partial(_table, scores, covariance)
    if not index.shares_cutpoints or not len(index):
        return _in_blocks(table, index, index.blocks(width))
    found = torch.full_like(table(index.take(slice(1))), torch.nan).repeat(len(index), 1)
    points = index.alpha[scores.start : scores.start + len(scores.values) - 1]
    rate = index.effects.rate.expand(len(index))
    for rows, panels in panels_by_rate(points, rate, _WIDER * panel_width(index.link)):
        if panels is not None:
            means, own = InterpolatedMeans(index, *scores[:2], panels, covariance), index.take(rows)
            found[rows] = _in_blocks(means.table, own, means.blocks(own))
    if len(rest := found[:, 0].isnan().nonzero()[:, 0]):
        own = index.take(rest)
        found[rest] = _in_blocks(table, own, own.blocks(width))
    return found


def shared_interpolation(
    model: Model, kind: Kind, sets: Sequence[NewRows]
) -> InterpolatedMeans | None:
    """One set of nodes for the means of all these rows; None where that would save nothing."""
    if len(model.baselines) > 1 or model.baselines.bins is not None or model.problem.shapes:
        return None
    if len(sets[0].labels) < _FEWEST_ROWS or not model.converged:
        return None
    index = model.index(model.baselines[0], sets[0].effects)
    scores = kind(model, index.baseline)
    points = index.alpha[scores.start : scores.start + len(scores.values) - 1]
    greatest = torch.stack([each.effects.rate.max() for each in sets]).max()
    rate = greatest.expand(len(index))
    ((_, panels),) = panels_by_rate(points, rate, _WIDER * panel_width(index.link))
    return panels and InterpolatedMeans(index, *scores[:2], panels, model.uncertainty.joint)


def _in_blocks(table: Callable[[Index], Tensor], index: Index, blocks: list[slice]) -> Tensor:
    found = None
    for block in blocks:
        part = table(index.take(block))
        # One buffer: small results kept between large temporaries would fragment the heap.
        found = part.new_empty(len(index), part.shape[1]) if found is None else found
        found[block] = part
    assert found is not None
    return found


def _table(scores: Scores, covariance: Covariance | None, index: Index) -> Tensor:
    """Columns of the mean; its variance through A; its slope in the shift; the covariances of its
    part through A with gamma; and its gradient in gamma.
    """
    mean, slopes = scores.mean(index, covariance is not None)
    if slopes is None or covariance is None:
        return mean[:, None]
    _, h, by_gamma, _ = index.chained(slopes, covariance.cross.shape[1])
    own, cross = covariance.through_cutpoints(h)
    return torch.column_stack([mean, own, -h.sum(1), cross, by_gamma])


def _streamed_table(scores: Scores, covariance: Any, index: Index, shifts: Tensor) -> Tensor:
    """:func:`_table` for a shift alone, from blocks of levels that stay in the CPU's cache."""
    link, steps = index.link, -scores.values.diff()
    mean = scores.values[0].repeat(len(shifts))
    by_shift = torch.zeros_like(shifts)

    def slopes() -> Iterator[Tensor]:
        for block in spans(len(steps), _BLOCK):
            z = index.alpha[block] - shifts[:, None]
            above = link.sf(z)
            mean.addmv_(above, steps[block], alpha=-1)
            density = z.sigmoid_().mul_(above) if type(link) is Logit else link.log_pdf(z).exp_()
            by_shift.sub_(density.mul_(steps[block]).sum(1))
            yield density

    own, cross = covariance.through_blocks(slopes())
    return torch.column_stack([mean, own, by_shift, cross])
