"""Differences between two settings of the predictors, a minus b, with intervals."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import means, queries
from torchcpm.linear.inference.probabilities import density, index_at
from torchcpm.linear.inference.quantiles import censored_cells, coarse_cells, quantiles
from torchcpm.linear.inference.queries import Settings


def paired(a: Settings, b: Settings) -> tuple[Settings, Settings]:
    """A single row on either side is compared with every row on the other."""
    if len(a.z) != len(b.z) and 1 not in (len(a.z), len(b.z)):
        raise ValueError(f"a has {len(a.z)} rows and b has {len(b.z)}. Pass as many, or just one.")
    labels = b.labels if len(a.z) == 1 and len(b.z) != 1 else a.labels
    a, b = (
        Settings(s.z.expand(len(labels), -1), s.eta.expand(len(labels)), labels) for s in (a, b)
    )
    return a, b


def contrast(
    model: Model, a: Settings, b: Settings, of: str, at: Any, level: float, method: str | None
) -> pd.DataFrame:
    if method is not None and of != "quantile":
        raise ValueError(f"method={method!r} is for of='quantile'. Leave it out for {of!r}.")
    match of:
        case "linear" if at is None:
            return _linear(model, a, b, level)
        case "mean" if at is None:
            return _mean(means.whole_mean(model), a, b, level)
        case "trimmed_mean":
            return _mean(means.trimmed_mean(model, at), a, b, level)
        case "restricted_mean":
            return _mean(means.restricted_mean(model, at), a, b, level)
        case "exceedance" if at is not None:
            return _exceedance(model, a, b, at, level)
        case "quantile":
            return _quantile(model, a, b, 0.5 if at is None else at, level, method)
    raise ValueError(
        f"of={of!r} with at={at!r} is not a contrast. Use 'linear' or 'mean' alone, 'exceedance' "
        "with at=y, 'quantile' with at=q, 'trimmed_mean' or 'restricted_mean'."
    )


def _linear(model: Model, a: Settings, b: Settings, level: float) -> pd.DataFrame:
    d = a.z - b.z
    variance = ((d @ model.gamma_covariance) * d).sum(1)
    columns = queries.symmetric_interval(a.eta - b.eta, variance, level)
    return queries.long_table(a.labels, {}, columns)


def _mean(average: means.Average, a: Settings, b: Settings, level: float) -> pd.DataFrame:
    model = average.model
    covariance = model.covariance
    estimate, variance = torch.empty_like(a.eta), torch.full_like(a.eta, torch.nan)
    width = len(model.levels) if covariance is None else covariance.width
    for rows in bounded_blocks(len(a.eta), width, model.device):
        (mean_a, h_a), (mean_b, h_b) = average.at(a.eta[rows]), average.at(b.eta[rows])
        estimate[rows] = mean_a - mean_b
        if covariance is not None and h_a is not None and h_b is not None:
            h = h_a - h_b
            d = h_b.sum(1, keepdim=True) * b.z[rows] - h_a.sum(1, keepdim=True) * a.z[rows]
            own = (covariance.times(h) * h).sum(1)
            variance[rows] = covariance.combine(own, h @ covariance.cross.T, d)
    return queries.long_table(a.labels, {}, queries.symmetric_interval(estimate, variance, level))


def _exceedance(model: Model, a: Settings, b: Settings, y: Any, level: float) -> pd.DataFrame:
    values, written = queries.outcome_values(model, y)
    at_a, at_b = index_at(model, a, values), index_at(model, b, values)
    estimate = model.link.sf(at_a.value) - model.link.sf(at_b.value)
    variance, covariance = torch.full_like(estimate, torch.nan), model.covariance
    if covariance is not None:
        g_a, g_b = density(model, at_a.value)[..., None], density(model, at_b.value)[..., None]
        own = (g_b - g_a)[..., 0].square() * covariance.variances(at_a.cutpoint)
        cross = (g_b - g_a) * covariance.cross.T[at_a.cutpoint]
        variance = covariance.combine(own, cross, g_a * a.z[:, None] - g_b * b.z[:, None])
    columns = queries.symmetric_interval(estimate, variance, level)
    columns.update(lower=columns["lower"].clamp(min=-1), upper=columns["upper"].clamp(max=1))
    return queries.long_table(a.labels, {"y": written}, {**columns, "censored": at_a.censored})


def _quantile(
    model: Model, a: Settings, b: Settings, q: Any, level: float, method: str | None
) -> pd.DataFrame:
    """Combines each quantile's own lopsided interval, so no density has to be estimated.

    This is the method of variance estimates recovery. The two quantiles are correlated as the
    two values of the CDF from which they are read.
    """
    if model.sample.labels is not None:
        raise ValueError("Ordered categories cannot be subtracted. Contrast 'exceedance' instead.")
    q = queries.probabilities(model, q)
    (one, one_low, one_high), (two, two_low, two_high) = (
        quantiles(model, side, q, level, method) for side in (a, b)
    )
    correlation = _correlation(model, a, b, one.cell, two.cell)
    if method == "discrete":
        # Errors that move in whole steps do not cancel, so the two reaches add.
        coarse = coarse_cells(model)
        correlation = correlation.masked_fill(coarse[one.cell] | coarse[two.cell], -1)

    def reach(u: Tensor, v: Tensor, rising: Tensor, falling: Tensor) -> Tensor:
        combined = (u * u + v * v - 2 * correlation * u * v).clamp(min=0).sqrt()
        # A limit in a censored end could lie anywhere beyond it.
        levels = model.levels
        endless = ((rising == len(levels) - 1) & levels.open_above) | (
            (falling == 0) & levels.open_below
        )
        return combined.masked_fill(endless & ~combined.isnan(), torch.inf)

    estimate, marks = one.value.double() - two.value, censored_cells(model)
    down = one.value - one_low.value, two_high.value - two.value, two_high.cell, one_low.cell
    up = one_high.value - one.value, two.value - two_low.value, one_high.cell, two_low.cell
    columns = {
        "estimate": estimate,
        "lower": estimate - reach(*down),
        "upper": estimate + reach(*up),
        "censored": marks[one.cell] | marks[two.cell],
    }
    return queries.long_table(a.labels, {"q": q.cpu().numpy()}, columns)


def _correlation(model: Model, a: Settings, b: Settings, cell_a: Tensor, cell_b: Tensor) -> Tensor:
    covariance, shape = model.covariance, cell_a.shape
    if covariance is None:
        return a.eta.new_full(shape, torch.nan)
    j, k = (cell.flatten().clamp(max=len(model.levels) - 2) for cell in (cell_a, cell_b))
    z_a, z_b = (side.z.repeat_interleave(shape[1], 0) for side in (a, b))
    joint = z_a.new_empty(len(j))
    for rows in bounded_blocks(len(j), covariance.width, model.device):
        joint[rows] = covariance.rows(j[rows]).gather(1, k[rows, None])[:, 0]
    cross_j, cross_k = covariance.cross.T[j], covariance.cross.T[k]
    joint += ((z_a @ covariance.gamma - cross_j) * z_b - cross_k * z_a).sum(1)
    variance_a = covariance.combine(covariance.variances(j), cross_j, -z_a)
    variance_b = covariance.combine(covariance.variances(k), cross_k, -z_b)
    return (joint / (variance_a * variance_b).sqrt()).clamp(-1, 1).view(shape)
