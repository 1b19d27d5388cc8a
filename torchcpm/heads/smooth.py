"""A head whose transformation is a monotone spline, so that the outcome has a density."""

import numbers
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.distributions import CountDistribution, SmoothDistribution
from torchcpm.distributions.spline import MonotoneSpline
from torchcpm.heads.base import Head, choose_compute_dtype
from torchcpm.heads.marginal import read_outcomes
from torchcpm.heads.support import Support, far_ends
from torchcpm.inputs.precision import FLOAT32_ROUNDING
from torchcpm.likelihood import Cutpoints
from torchcpm.links import Link, get_link
from torchcpm.outcomes import TIE_TOLERANCE, Bounds, as_bounds, beyond_bounds
from torchcpm.outcomes.levels import at_bounds

_MOST_KNOTS = 10_000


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
        mask: Any = None,
        compute_dtype: torch.dtype | None = None,
        support: Any = None,
        counts: bool = False,
    ) -> "SmoothCPMHead":
        """A head that gives a smoothed marginal distribution of ``y`` at eta = 0.

        It takes the arguments of :meth:`CPMHead.from_outcomes`, and:

        Args:
            knots: The most knots to place at quantiles of ``y``, up to 10,000. Ties and
                ``max_levels`` lower it.
            support: (low, high), either of which may be None: no outcome lies outside. A limit
                that some of ``y`` equals is an atom, which has a mass of its own.
            counts: Put all the mass on whole numbers, from 0 unless ``support`` says otherwise.

        Example:
            >>> torchcpm.SmoothCPMHead.from_outcomes(torch.arange(99.0), knots=3).levels.tolist()
            [0.0, 49.0, 98.0]
        """
        for name, count in (("knots", knots), ("max_levels", max_levels)):
            if count is not None and not (isinstance(count, numbers.Integral) and count >= 2):
                raise ValueError(f"{name} is {count!r}. Use a whole number, at least 2.")
        if min(knots, max_levels or knots) > _MOST_KNOTS:
            raise ValueError(
                f"knots is {knots:,}, and the limit is {_MOST_KNOTS:,}. A few dozen follow most "
                "outcomes; for a step at every value, use CPMHead."
            )
        found = read_outcomes(y, weights, mask, distributed)
        compute_dtype = choose_compute_dtype(compute_dtype, found.device)
        support = Support.read(found.y, as_bounds(bounds, found.labels), support, bool(counts))
        levels, masses = found.marginal(support.heaps, tie_tolerance)
        values, cdf = support.knot_candidates(levels, masses)
        count = min(knots, max_levels or knots)
        below, beyond = far_ends(levels) if count > 3 and not support.counts else (False, False)
        # A distant limit has a segment to itself, which can stay flat.
        start_at, stop = int(below), len(values) - beyond
        kept = _knot_levels(values[start_at:stop], cdf[start_at:stop], count - below - beyond)
        kept = pad(pad(kept + start_at, (start_at, 0)), (0, int(beyond)), value=len(values) - 1)
        if compute_dtype == torch.float32 and levels.values.dtype != torch.float32:
            _require_resolution(values[kept])
        start = Cutpoints.from_probabilities(get_link(link), cdf[kept])
        dtype = levels.values.dtype if levels.values.is_floating_point() else torch.float64
        levels = replace(levels, values=values[kept].to(dtype))
        further = {"support": list(support.limits), "counts": support.counts}
        head = cls(levels, start, link, conditioning, found.labels, further)
        return head._placed(found.device, compute_dtype)

    @property
    def has_mean(self) -> bool:
        """False if an end of the outcome is censored, or the link's tails are too heavy."""
        return super().has_mean and (self.link.finite_mean or None not in self.support)

    def transformation(self, y: Any) -> Tensor:
        """A(y), in y's shape, before the network changes its scale or shape.

        It is NaN beyond a censored end, where the data say nothing of it.

        Example:
            >>> head = torchcpm.SmoothCPMHead.from_outcomes([1.0, 2.0, 3.0])
            >>> bool(head.transformation([-5.0, 2.0, 9.0]).diff().gt(0).all())
            True
        """
        y = at_bounds(self._as_values(y), self._limits)
        under, over = beyond_bounds(y, self._poles, 0.0)
        inside = torch.where(under | over, self.levels[0], y).to(self.compute_dtype)
        height = self._spline(None).evaluate(inside)[0]
        height = height.masked_fill(self._levels().beyond_censoring(y), torch.nan)
        floor, ceiling = self.support
        if floor is not None:
            under = under | ~(beyond_bounds(y, (None, floor), self._limit_tolerance)[1] | y.isnan())
        if ceiling is not None:
            over = beyond_bounds(y, self.support, self._limit_tolerance)[1]
        height = height.masked_fill(under, -torch.inf).masked_fill(over, torch.inf)
        return height.to(self._result_dtype(self.shift))

    @property
    def _censored_ends(self) -> tuple[bool, bool]:
        lower, upper = (
            is_open and (limit is None or limit != heap)
            for is_open, limit, heap in zip(
                self._open, self.support, self._settings["bounds"], strict=True
            )
        )
        return lower, upper

    def _spline(self, shape: Tensor | None) -> MonotoneSpline:
        return MonotoneSpline(
            self.levels.to(self.compute_dtype), self._cutpoints(shape), self._poles
        )

    def _distribution(
        self, eta: Tensor, log_scale: Tensor | None, shape: Tensor | None, dtype: torch.dtype
    ) -> SmoothDistribution:
        kind = CountDistribution if self.counts else SmoothDistribution
        dtypes = dtype, torch.promote_types(dtype, self._outcome_dtype)
        dist = kind(
            self.link, self._spline(shape), self._limits, eta, log_scale, *dtypes, self._atoms
        )
        # A user's wider tie tolerance places the knots, and does not blur the bounds.
        dist.tolerance = min(max(self._limit_tolerance, TIE_TOLERANCE), FLOAT32_ROUNDING)
        return dist

    def _adopt(self, settings: dict[str, Any]) -> None:
        super()._adopt(settings)
        self.support: Bounds = tuple(settings["support"])
        self.counts: bool = settings["counts"]
        ends = Support(self.support, self.bounds, self.counts)
        self.bounds, self._atoms, self._poles = ends.censoring, ends.atoms, ends.poles
        lower, upper = (
            b if a is None else a for a, b in zip(self._atoms, self.bounds, strict=True)
        )
        self._limits: Bounds = lower, upper


def _require_resolution(knots: Tensor) -> None:
    size = knots.abs()
    if (knots.diff() < 16 * torch.finfo(torch.float32).eps * size[1:].maximum(size[:-1])).any():
        raise ValueError(
            "y: float32 has too few digits for outcomes this large and this close together. "
            "Subtract a constant from y, or compute in float64."
        )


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
