"""Differences between two settings of the predictors, a minus b, with intervals."""

from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.linear.fitted.covariance import Covariance
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import means, queries
from torchcpm.linear.inference.answers import Columns, by_stratum
from torchcpm.linear.inference.curves import Curves
from torchcpm.linear.inference.probabilities import density, index_at, outcome_values
from torchcpm.linear.inference.quantiles import quantiles
from torchcpm.linear.inference.queries import Settings
from torchcpm.linear.inference.random_rows import correlated


def paired(a: Settings, b: Settings) -> tuple[Settings, Settings]:
    """A single row on either side is compared with every row on the other."""
    if len(a.z) != len(b.z) and 1 not in (len(a.z), len(b.z)):
        raise ValueError(f"a has {len(a.z)} rows and b has {len(b.z)}. Pass as many, or just one.")
    labels = b.labels if len(a.z) == 1 and len(b.z) != 1 else a.labels
    every = torch.arange(len(labels), device=a.z.device)
    a, b = (side.take(every % max(1, len(side.z)))._replace(labels=labels) for side in (a, b))
    return a, b._replace(columns=correlated(a.columns, b.columns))


def contrast(
    model: Model, a: Settings, b: Settings, of: str, at: Any, level: float, method: str | None
) -> pd.DataFrame:
    if method is not None and of != "quantile":
        raise ValueError(f"method={method!r} is for of='quantile'. Leave it out for {of!r}.")
    match of:
        case "linear" if at is None:
            return _linear(model, a, b, level)
        case "mean" if at is None:
            return _mean(model, means.whole_mean, a, b, level)
        case "trimmed_mean":
            return _mean(model, partial(means.trimmed_mean, bounds=at), a, b, level)
        case "restricted_mean":
            return _mean(model, partial(means.restricted_mean, tau=at), a, b, level)
        case "exceedance" if at is not None:
            return _exceedance(model, a, b, at, level)
        case "quantile":
            return _quantile(model, a, b, 0.5 if at is None else at, level, method)
    raise ValueError(
        f"of={of!r} with at={at!r} is not a contrast. Use 'linear' or 'mean' alone, 'exceedance' "
        "with at=y, 'quantile' with at=q, 'trimmed_mean' or 'restricted_mean'."
    )


def _linear(model: Model, a: Settings, b: Settings, level: float) -> pd.DataFrame:
    differing = [
        name for name in model.further if not torch.allclose(a.columns[name], b.columns[name])
    ]
    if a.strata is not None and b.strata is not None and not torch.equal(a.strata, b.strata):
        differing.append("strata")
    if differing:
        raise ValueError(
            f"a and b differ in their {differing[0]} predictors, so their difference changes along "
            "the outcome. Contrast 'exceedance' or 'quantile', or see varying_effect()."
        )
    covariance = model.gamma_covariance
    if model.covariance is not None and ("shift" in a.columns or "shift" in b.columns):
        covariance = model.covariance.gamma
    estimate, gradient = a.eta - b.eta, a.eta.new_zeros(len(a.eta), len(covariance))
    gradient[:, model.spans["location"]] = a.z - b.z
    for side, sign in ((a, 1), (b, -1)):
        if "shift" in side.columns:
            gradient += sign * side.columns["shift slope"][:, : len(covariance)]
    if "scale" in model.parts:
        # On the link's scale, a shift counts in units of the rows' own spread.
        u, span = a.columns["scale"], model.spans["scale"]
        rate = torch.exp(-u @ model.gamma[span])
        gradient[:, span] -= estimate[:, None] * u
        estimate, gradient = estimate * rate, gradient * rate[:, None]
    variance = ((gradient @ covariance) * gradient).sum(1)
    return queries.long_table(a.labels, {}, queries.symmetric_interval(estimate, variance, level))


def _mean(model: Model, kind: means.Kind, a: Settings, b: Settings, level: float) -> pd.DataFrame:
    covariance, averages = model.covariance, {}

    def answer(curves: Curves) -> Columns:
        if curves.baseline.first not in averages:
            averages[curves.baseline.first] = kind(model, curves.baseline)
        mean, by_index = averages[curves.baseline.first].at(curves)
        assert by_index is not None
        return dict(zip(("mean", "h", "d"), (mean, *curves.gradient(by_index)), strict=True))

    estimate, variance = torch.empty_like(a.eta), torch.full_like(a.eta, torch.nan)
    width = (len(model.levels) if covariance is None else covariance.width) * (
        1 + len(model.gamma) - a.z.shape[1]
    )
    for rows in bounded_blocks(len(a.eta), width, model.device):
        one, two = (
            by_stratum(model, side.take(rows)._replace(labels=a.labels[rows]), answer)
            for side in (a, b)
        )
        estimate[rows] = one["mean"] - two["mean"]
        if covariance is not None:
            h = (one["h"] - two["h"]).nan_to_num()
            own = (covariance.times(h) * h).sum(1)
            variance[rows] = covariance.combine(own, h @ covariance.cross.T, one["d"] - two["d"])
    return queries.long_table(a.labels, {}, queries.symmetric_interval(estimate, variance, level))


def _exceedance(model: Model, a: Settings, b: Settings, y: Any, level: float) -> pd.DataFrame:
    values, written = outcome_values(model, y)

    def answer(curves: Curves) -> Columns:
        index = index_at(curves, values)
        moves = curves.linearised(index.cutpoint)
        return {
            "estimate": model.link.sf(index.value),
            "slope": density(model, index.value) * moves.slope,
            "cutpoint": moves.cutpoint.expand_as(index.value),
            "direction": moves.direction(),
            "censored": index.censored,
        }

    one, two = by_stratum(model, a, answer), by_stratum(model, b, answer)
    estimate, covariance = one["estimate"] - two["estimate"], model.covariance
    variance = torch.full_like(estimate, torch.nan)
    if covariance is not None:
        first, second, joint = joint_covariances(covariance, one, two)
        g, h = one["slope"], two["slope"]
        variance = g * g * first + h * h * second - 2 * g * h * joint
    columns = queries.symmetric_interval(estimate, variance, level)
    columns.update(lower=columns["lower"].clamp(min=-1), upper=columns["upper"].clamp(max=1))
    return queries.long_table(
        a.labels, {"y": written}, {**columns, "censored": one["censored"] | two["censored"]}
    )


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
    one, two = (quantiles(model, side, q, level, method, paired=True) for side in (a, b))
    estimate = one["estimate"].double() - two["estimate"]
    correlation = torch.full_like(estimate, torch.nan)
    if model.covariance is not None:
        first, second, joint = joint_covariances(model.covariance, one, two)
        correlation = (joint / (first * second).sqrt()).clamp(-1, 1)
    if method == "discrete":
        # Errors that move in whole steps do not cancel, so the two reaches add.
        correlation = correlation.masked_fill(one["coarse"] | two["coarse"], -1)

    def reach(own: str, other: str) -> Tensor:
        u, v = (one[own] - one["estimate"]).abs(), (two[other] - two["estimate"]).abs()
        combined = (u * u + v * v - 2 * correlation * u * v).clamp(min=0).sqrt()
        # A limit in a censored end could lie anywhere beyond it.
        endless = one[f"{own} open"] | two[f"{other} open"]
        return combined.masked_fill(endless & ~combined.isnan(), torch.inf)

    columns = {
        "estimate": estimate,
        "lower": estimate - reach("lower", "upper"),
        "upper": estimate + reach("upper", "lower"),
        "censored": one["censored"] | two["censored"],
    }
    return queries.long_table(a.labels, {"q": q.cpu().numpy()}, columns)


def joint_covariances(
    covariance: Covariance, one: Columns, two: Columns
) -> tuple[Tensor, Tensor, Tensor]:
    """Of alpha[cutpoint] - direction gamma: on each side, and between the two."""
    (j, d), (k, e) = ((side["cutpoint"], side["direction"]) for side in (one, two))
    joint, apart = covariance.variances(j), (j != k).nonzero(as_tuple=True)
    distinct, place = j[apart].unique(return_inverse=True)
    for block in bounded_blocks(len(distinct), covariance.width, j.device) if len(distinct) else ():
        own = (place >= block.start) & (place < block.stop)
        at = tuple(each[own] for each in apart)
        joint[at] = covariance.rows(distinct[block])[place[own] - block.start, k[at]]
    cross_j, cross_k = covariance.cross.T[j], covariance.cross.T[k]
    joint = joint + ((d @ covariance.gamma - cross_j) * e - cross_k * d).sum(-1)
    first = covariance.combine(covariance.variances(j), cross_j, -d)
    return first, covariance.combine(covariance.variances(k), cross_k, -e), joint
