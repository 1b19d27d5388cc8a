"""The head of a cumulative probability model: a cutpoint between each pair of levels."""

from typing import Any

import torch
from torch import Tensor

from torchcpm.backend import is_traced
from torchcpm.distributions import OutcomeDistribution, StepDistribution
from torchcpm.distributions.many_levels import ManyLevelDistribution
from torchcpm.distributions.tilted import TiltedDistribution
from torchcpm.elementary import is_exported
from torchcpm.heads.base import Head, choose_compute_dtype
from torchcpm.heads.marginal import read_outcomes
from torchcpm.likelihood import Cutpoints, pick
from torchcpm.links import Link, get_link
from torchcpm.outcomes import TIE_TOLERANCE, as_bounds
from torchcpm.outcomes.binning import quantile_bins

_MOST_FULL_LEVELS = 256
_MANY_LEVELS = 30_000
# A tilt's gain, against the shift's 1. Saved heads depend on it, so it can never change.
_DAMPING = 0.7


class CPMHead(Head):
    """P(Y <= y | x) = G(A(y) - eta), where A is a step function that jumps at each level.

    Example:
        >>> y = torch.tensor([0.3, 1.2, 1.2, 7.0])
        >>> head = torchcpm.CPMHead.from_outcomes(y, link="probit")
        >>> eta = torch.zeros(4, 1, requires_grad=True)  # any network's output
        >>> head.nll(eta, y).backward()
        >>> head.levels.shape, head.cutpoints.shape, head(eta).mean.shape
        (torch.Size([3]), torch.Size([2]), torch.Size([4]))
    """

    kind = "step"
    conditionings = ("shift", "scale", "full", "damped")

    @classmethod
    def from_outcomes(
        cls,
        y: Any,
        link: str | Link = "logit",
        bounds: Any = None,
        max_levels: int | None = None,
        *,
        weights: Any = None,
        conditioning: str = "shift",
        tie_tolerance: float = TIE_TOLERANCE,
        distributed: bool = False,
        mask: Any = None,
        compute_dtype: torch.dtype | None = None,
    ) -> "CPMHead":
        """A head that gives the marginal distribution of ``y`` at eta = 0.

        Args:
            y: Training outcomes of any shape: numbers, ordered categories or ``Censored``.
            link: logit, probit, cloglog, loglog, cauchit, or a :class:`~torchcpm.Link`.
            bounds: (L, U); Y <= L and Y >= U are censored. Either may be None.
            max_levels: Bin by quantile into at most this many levels. The head then predicts y
                rounded up to its bin's edge, or for the last bin, that bin's typical value.
            weights: Frequency weights, in y's shape.
            conditioning: ``"shift"``; ``"scale"`` for eta (..., 2), a shift and a log scale;
                ``"full"``, where eta (..., K) also stretches each gap between cutpoints; or
                ``"damped"``, the best start for a grade or a rating, where eta (..., K + 1) is a
                shift and then a damped term for each level's log probability.
            tie_tolerance: Floats within this relative distance are one level.
            distributed: Pool ``y`` over all processes, when each holds only its own shard.
            mask: True where an outcome counts; the others may hold anything.
            compute_dtype: ``torch.float32`` needs no float64 anywhere. The default is float64,
                except on MPS.

        Example:
            >>> torchcpm.CPMHead.from_outcomes([1, 2, 3, 9], bounds=(None, 5)).levels.tolist()
            [1, 2, 3, 5]
        """
        found = read_outcomes(y, weights, mask, distributed)
        bounds = as_bounds(bounds, found.labels)
        compute_dtype = choose_compute_dtype(compute_dtype, found.device)
        if compute_dtype == torch.float32:
            found = found.in_float32(bounds, tie_tolerance)
        levels, masses = found.marginal(bounds, tie_tolerance)
        cdf = masses.cumsum(0)
        lowest = None if levels.open_below else levels.values[0].item()
        if max_levels is not None:
            kept = quantile_bins(levels, masses, max_levels)
            levels, cdf = levels.subset(kept), cdf[kept]
        if conditioning in ("full", "damped") and len(levels) > _MOST_FULL_LEVELS:
            raise ValueError(
                f"conditioning={conditioning!r} needs many rows a level, and y has "
                f"{len(levels):,} levels; the limit is {_MOST_FULL_LEVELS}. Pass max_levels=, or "
                "use SmoothCPMHead."
            )
        start = Cutpoints.from_probabilities(get_link(link), cdf[:-1])
        further = {"binned": True, "lowest": lowest} if len(levels) < len(masses) else None
        head = cls(levels, start, link, conditioning, found.labels, further)
        return head._placed(found.device, compute_dtype)

    def transformation(self, y: Any) -> Tensor:
        """A(y), in y's shape: infinite outside the levels, NaN beyond a censored end.

        Example:
            >>> torchcpm.CPMHead.from_outcomes([1, 2]).transformation([0, 1, 2]).tolist()
            [-inf, 0.0, inf]
        """
        y = self._as_values(y)
        levels = self._levels()
        height = pick(self._cutpoints().padded(), levels.edge_at(y))
        unknown = levels.beyond_censoring(y) | y.isnan()
        return height.masked_fill(unknown, torch.nan).to(self._result_dtype(self.shift))

    def _given_columns(self, eta: Tensor, dtype: torch.dtype) -> OutcomeDistribution:
        if self.conditioning != "damped":
            return super()._given_columns(eta, dtype)
        parallel = self._distribution(eta[..., 0], None, None, dtype)
        dist = TiltedDistribution.of(parallel, _DAMPING * eta[..., 1:])
        dist.exhaustive = parallel.exhaustive
        dist.huge = parallel.huge
        return dist

    def _distribution(
        self, eta: Tensor, log_scale: Tensor | None, shape: Tensor | None, dtype: torch.dtype
    ) -> StepDistribution:
        link, levels = self.link, self._levels()
        # Float32 needs its own order of summing, and a compiler cannot branch on a batch's size.
        plain = shape is None and self.compute_dtype == torch.float64 and not is_traced()
        dist: StepDistribution
        if plain and not is_exported() and len(levels) > _MANY_LEVELS:
            middle, gaps = self._middle_and_gaps()
            dist = ManyLevelDistribution(link, levels, middle, gaps, eta, log_scale, dtype)
        else:
            dist = StepDistribution(link, levels, self._cutpoints(shape), eta, log_scale, dtype)
        dist.exhaustive = self.labels is not None and not self._settings["binned"]
        dist.huge = self.level_values.dtype == torch.int64
        return dist
