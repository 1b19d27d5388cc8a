"""Each kind of quantity at rows a less the same at rows b, or the log of their ratio."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.linear.fitted.covariance import Covariance
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import means
from torchcpm.linear.inference.answers import Columns, by_stratum
from torchcpm.linear.inference.curves import Curves
from torchcpm.linear.inference.probabilities import density, index_at
from torchcpm.linear.inference.queries import Settings, outcome_values


class Difference(NamedTuple):
    """``estimate`` and ``variance`` are (n, m); ``covariance`` gives all (n m, n m) on request."""

    estimate: Tensor
    variance: Tensor
    covariance: Callable[[], Tensor]
    at: dict[str, np.ndarray] | None = None
    censored: Tensor | None = None


def of_linear(model: Model, a: Settings, b: Settings) -> Difference:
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
    return Difference(estimate, variance, lambda: gradient @ covariance @ gradient.T)


def of_mean(model: Model, kind: means.Kind, a: Settings, b: Settings, ratio: bool) -> Difference:
    covariance, averages = model.covariance, {}

    def answer(curves: Curves) -> Columns:
        if curves.baseline.first not in averages:
            averages[curves.baseline.first] = kind(model, curves.baseline)
        mean, by_index = averages[curves.baseline.first].at(curves)
        assert by_index is not None
        mean, slope = logged(mean, ratio)
        h, d = curves.gradient(by_index * slope[:, None])
        return {"mean": mean, "h": h, "d": d}

    def difference(rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        one, two = (
            by_stratum(model, side.take(rows)._replace(labels=a.labels[rows]), answer)
            for side in (a, b)
        )
        return one["mean"] - two["mean"], (one["h"] - two["h"]).nan_to_num(), one["d"] - two["d"]

    estimate, variance = torch.empty_like(a.eta), torch.full_like(a.eta, torch.nan)
    width = len(model.levels) if covariance is None else covariance.width
    for rows in bounded_blocks(
        len(a.eta), width * (1 + len(model.gamma) - a.z.shape[1]), model.device
    ):
        estimate[rows], h, d = difference(rows)
        if covariance is not None:
            variance[rows] = covariance.combine(
                covariance.variance_of(h), h @ covariance.cross.T, d
            )
    return Difference(
        estimate, variance, lambda: covariance_of(model, *difference(slice(None))[1:])
    )


def of_probability(
    model: Model, a: Settings, b: Settings, y: Any, above: bool, ratio: bool
) -> Difference:
    values, written = outcome_values(model, y)

    def answer(curves: Curves) -> Columns:
        index = index_at(curves, values)
        moves = curves.linearised(index.cutpoint)
        estimate, slope = logged((model.link.sf if above else model.link.cdf)(index.value), ratio)
        return {
            "estimate": estimate,
            "slope": density(model, index.value) * moves.slope * slope,
            "cutpoint": moves.cutpoint.expand_as(index.value),
            "direction": moves.direction(),
            "censored": index.censored,
        }

    one, two = by_stratum(model, a, answer), by_stratum(model, b, answer)
    estimate, g, h = one["estimate"] - two["estimate"], one["slope"], two["slope"]
    variance = torch.full_like(estimate, torch.nan)
    if model.covariance is not None:
        first, second, joint = joint_covariances(model.covariance, one, two)
        variance = g * g * first + h * h * second - 2 * g * h * joint

    def covariance() -> Tensor:
        picks = torch.stack([one["cutpoint"], two["cutpoint"]], -1).flatten(0, 1)
        by_cutpoint = g.new_zeros(len(picks), len(model.cutpoints.values))
        by_cutpoint.scatter_add_(1, picks, torch.stack([g, -h], -1).flatten(0, 1))
        by_gamma = h[..., None] * two["direction"] - g[..., None] * one["direction"]
        return covariance_of(model, by_cutpoint, by_gamma.flatten(0, 1))

    return Difference(
        estimate, variance, covariance, {"y": written}, one["censored"] | two["censored"]
    )


def logged(values: Tensor, ratio: bool) -> tuple[Tensor, Tensor]:
    """Values on the scale on which they are subtracted, and that scale's slope."""
    if not ratio:
        return values, torch.ones_like(values)
    if (values <= 0).any():
        raise ValueError(
            "ratio=True needs positive quantities, and some here are 0 or less. Take their "
            "difference instead."
        )
    return values.log(), 1 / values


def covariance_of(model: Model, h: Tensor, d: Tensor) -> Tensor:
    """Of h (m, K - 1) times the cutpoints plus d times gamma; NaN without a finite maximum."""
    covariance = model.covariance
    if covariance is None:
        return h.new_full((len(h), len(h)), torch.nan)
    blocks, mixed = bounded_blocks(len(h), covariance.width, h.device), d @ covariance.cross @ h.T
    own = torch.cat([covariance.times(h[block]) @ h.T for block in blocks])
    return (own + own.T) / 2 + mixed + mixed.T + d @ covariance.gamma @ d.T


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
