"""Average G^-1 F over several heads' distributions, which gives another of the same kind."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcpm.distributions.base import OutcomeDistribution, same_levels
from torchcpm.distributions.categories import CategoryDistribution
from torchcpm.distributions.latent import rescaled
from torchcpm.distributions.search import least_value
from torchcpm.distributions.smooth import SmoothDistribution
from torchcpm.distributions.step import StepDistribution
from torchcpm.likelihood import Cutpoints
from torchcpm.links import link_key


def pooled_on_link(members: Sequence[Any]) -> OutcomeDistribution:
    lead = members[0]
    if all(isinstance(each, CategoryDistribution) for each in members):
        return CategoryDistribution(pooled_on_link([m.codes for m in members]), lead.categories)
    step = all(isinstance(each, StepDistribution) for each in members)
    if not (step or all(isinstance(each, SmoothDistribution) for each in members)):
        raise ValueError(
            "pooling='link' takes distributions that come straight from heads, not ensembles of "
            "them. Pass each head(eta) as a member."
        )
    if len({link_key(each.link) for each in members}) > 1:
        raise ValueError("members differ in their link, so pooling='link' has no scale. Use one.")
    pooled = _of_steps(members) if step else _of_curves(members)
    pooled.labels = lead.labels
    return pooled


def _of_steps(members: Sequence[StepDistribution]) -> OutcomeDistribution:
    lead = members[0]
    for each in members[1:]:
        same_ends = each._censored_ends == lead._censored_ends
        if not (same_ends and same_levels(each.levels.values, lead.levels.values)):
            raise ValueError(
                "members have different levels or bounds, so pooling='link' cannot average their "
                "cutpoints. Build the heads from the same outcomes."
            )
    log_scales = [None if m.log_scale is None else m.log_scale[..., None] for m in members]
    pairs = list(zip(members, log_scales, strict=True))
    cutpoints = Cutpoints(
        values=_mean([rescaled(each.cutpoints.values, scale) for each, scale in pairs]),
        gaps=_mean([rescaled(each.cutpoints.gaps, scale) for each, scale in pairs]),
    )
    eta = _mean([rescaled(each.eta, each.log_scale) for each in members])
    pooled = StepDistribution(lead.link, lead.levels, cutpoints, eta, None, lead.dtype)
    pooled.exhaustive = lead.exhaustive
    pooled.huge = lead.huge
    return pooled


def _of_curves(members: Sequence[SmoothDistribution]) -> OutcomeDistribution:
    lead = members[0]
    if len({(each.bounds, each.atoms, each.spline.poles) for each in members}) > 1:
        raise ValueError(
            "members differ in their bounds or support, where G^-1 F is infinite. Give the heads "
            "the same ones for pooling='link'."
        )
    curve: Any = _MeanCurve(members)
    eta = _mean([rescaled(each.eta, each.log_scale) for each in members])
    dtypes = lead.dtype, lead.value_dtype
    pooled = type(lead)(lead.link, curve, lead.bounds, eta, None, *dtypes, lead.atoms)
    pooled.tolerance = lead.tolerance
    return pooled


class _MeanCurve(NamedTuple):
    """The mean of the members' A(y) / scale, with the methods of a spline."""

    members: Sequence[SmoothDistribution]

    @property
    def knots(self) -> Tensor:
        return torch.cat([each.spline.knots for each in self.members])

    @property
    def poles(self) -> tuple[float | None, float | None]:
        return self.members[0].spline.poles

    def evaluate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        heights, log_slopes = [], []
        for each in self.members:
            height, log_slope = each.spline.evaluate(y)
            heights.append(rescaled(height, each.log_scale))
            log_slopes.append(log_slope if each.log_scale is None else log_slope - each.log_scale)
        log_total = torch.stack(torch.broadcast_tensors(*log_slopes)).logsumexp(0)
        return _mean(heights), log_total - math.log(len(heights))

    def invert(self, value: Tensor) -> Tensor:
        with torch.no_grad():
            each = [
                m.spline.invert(value if m.log_scale is None else value * m.log_scale.exp())
                for m in self.members
            ]
            low, high = torch.stack(torch.broadcast_tensors(*each)).aminmax(dim=0)
            root = least_value(lambda y: self.evaluate(y)[0] >= value, low, high)
        # One Newton step gives the root its gradient. It has none at a pole that it rounded to.
        height, log_slope = self.evaluate(torch.where(self._inside(root), root, self.knots[0]))
        step = (value - height) * torch.exp(-log_slope.detach())
        return root + torch.where(self._inside(root), step - step.detach(), 0)

    def _inside(self, y: Tensor) -> Tensor:
        floor, ceiling = self.poles
        above = y > (-math.inf if floor is None else floor)
        return above & (y < (math.inf if ceiling is None else ceiling))


def _mean(values: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values)).mean(0)
