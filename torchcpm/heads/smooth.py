"""A head whose transformation is a monotone spline, so that the outcome has a density."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcpm.distributions import SmoothDistribution
from torchcpm.distributions.spline import MonotoneSpline
from torchcpm.heads.base import Head
from torchcpm.heads.marginal import marginal
from torchcpm.inputs.arrays import as_tensor
from torchcpm.likelihood import Cutpoints
from torchcpm.links import Link, get_link
from torchcpm.outcomes import TIE_TOLERANCE, Bounds, as_outcome, outcome_labels


class SmoothCPMHead(Head):
    """P(Y <= y | x) = G(A(y) - eta), where A is a monotone spline on the whole real line.

    Its ``log_prob`` is a log density, which cannot be compared with a step head's log mass.
    Compare the two kinds by CRPS.

    Example:
        >>> y = torch.linspace(0, 3, 200).exp()
        >>> head = torchcpm.SmoothCPMHead.from_outcomes(y, knots=8, conditioning="full")
        >>> network = torch.nn.Linear(5, head.in_features)
        >>> head(network(torch.randn(200, 5))).log_prob(y).shape
        torch.Size([200])
    """

    kind = "smooth"
    conditionings = ("shift", "scale", "full")

    @classmethod
    def from_outcomes(
        cls,
        y: Any,
        link: str | Link = "logit",
        bounds: Any = None,
        max_levels: int | None = None,
        *,
        knots: int = 20,
        weights: Any = None,
        conditioning: str = "shift",
        tie_tolerance: float = TIE_TOLERANCE,
        distributed: bool = False,
    ) -> "SmoothCPMHead":
        """A head that gives a smoothed marginal distribution of ``y`` (n,) at eta = 0.

        It takes the arguments of :meth:`CPMHead.from_outcomes`, and:

        Args:
            knots: The most knots to place at quantiles of ``y``. Ties and ``max_levels`` lower it.
            conditioning: Also ``"full"``, where eta (n, in_features) sets the shape of A(y | x).

        Example:
            >>> torchcpm.SmoothCPMHead.from_outcomes(torch.arange(99.0), knots=3).levels.tolist()
            [0.0, 49.0, 98.0]
        """
        for name, count in (("knots", knots), ("max_levels", max_levels)):
            if count is not None and not (isinstance(count, numbers.Integral) and count >= 2):
                raise ValueError(f"{name} is {count!r}. Use a whole number, at least 2.")
        levels, masses = marginal(y, bounds, weights, tie_tolerance, distributed)
        values = levels.values.double()
        # A level's mass lies around it, except that censored mass lies wholly beyond it.
        above = masses.cumsum(0)
        cdf = above - masses / 2
        if levels.open_below:
            cdf[0] = above[0]
        if levels.open_above:
            cdf[-1] = above[-2]
        kept = _knot_levels(values, cdf, min(knots, max_levels or knots))
        start = Cutpoints.from_probabilities(get_link(link), cdf[kept])
        values = levels.values if levels.values.is_floating_point() else values
        return cls(
            replace(levels, values=values[kept]), start, link, conditioning, outcome_labels(y)
        )

    @property
    def has_mean(self) -> bool:
        """False if an end of the outcome is censored, or the link's tails are too heavy."""
        return super().has_mean and self.link.finite_mean

    def transformation(self, y: Any) -> Tensor:
        """A(y), in y's shape, before the network changes its scale or shape.

        It is NaN beyond a censored end, where the data say nothing of it.

        Example:
            >>> head = torchcpm.SmoothCPMHead.from_outcomes([1.0, 2.0, 3.0])
            >>> bool(head.transformation([-5.0, 2.0, 9.0]).diff().gt(0).all())
            True
        """
        y = as_tensor(as_outcome(y, labels=self.labels), "y").to(self.shift.device)
        height = MonotoneSpline(self.levels.double(), self._cutpoints()).evaluate(y.double())[0]
        height = height.masked_fill(self._levels().beyond_censoring(y), torch.nan)
        return height.to(self._result_dtype(self.shift))

    def _distribution(
        self, eta: Tensor, log_scale: Tensor | None, shape: Tensor | None, dtype: torch.dtype
    ) -> SmoothDistribution:
        spline = MonotoneSpline(self.levels.double(), self._cutpoints(shape))
        value_dtype = torch.promote_types(dtype, self._outcome_dtype)
        return SmoothDistribution(
            self.link, spline, self._limits, eta, log_scale, dtype, value_dtype
        )

    def _adopt(self, settings: dict[str, Any]) -> None:
        super()._adopt(settings)
        lower, upper = self.bounds
        if self._outcome_dtype == torch.float32:
            # An outcome that equals a bound in float32 stays censored when cast to float64.
            lower = None if lower is None else max(lower, float(np.float32(lower)))
            upper = None if upper is None else min(upper, float(np.float32(upper)))
        self._limits: Bounds = lower, upper


def _knot_levels(values: Tensor, cdf: Tensor, count: int) -> Tensor:
    """Levels evenly spaced in a blend of probability and log odds, so that tails get knots too."""
    if not (values[-1] > values[0] and cdf[-1] > cdf[0]):
        raise ValueError(
            "y: the censored rows fix the distribution at a single point, too little for a "
            "smooth curve. Use CPMHead."
        )
    log_odds = cdf.logit()
    position = (cdf - cdf[0]) / (cdf[-1] - cdf[0])
    position = 0.6 * position + 0.4 * (log_odds - log_odds[0]) / (log_odds[-1] - log_odds[0])
    targets = torch.linspace(0, 1, count, dtype=cdf.dtype, device=cdf.device)
    index = torch.searchsorted((position[1:] + position[:-1]) / 2, targets).unique()
    # A very short segment would let the density spike on the values at its ends.
    central = values[index[3 * len(index) // 4]] - values[index[len(index) // 4]]
    points, kept = values[index].tolist(), [0]
    widths = values[index].diff()
    shortest = min(float(central) / count, float(widths.median())) * 1e-2
    for knot in range(1, len(points) - 1):
        if min(points[knot] - points[kept[-1]], points[-1] - points[knot]) > shortest:
            kept.append(knot)
    return index[[*kept, len(points) - 1]]
