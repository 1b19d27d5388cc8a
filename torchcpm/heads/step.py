"""The head of a cumulative probability model: a cutpoint between each pair of levels."""

import numbers
from typing import Any

import torch
from torch import Tensor

from torchcpm.distributions import StepDistribution
from torchcpm.heads.base import Head
from torchcpm.heads.marginal import marginal
from torchcpm.inputs.arrays import as_tensor
from torchcpm.likelihood import Cutpoints
from torchcpm.links import Link, get_link
from torchcpm.outcomes import TIE_TOLERANCE, as_outcome, outcome_labels
from torchcpm.outcomes.levels import Levels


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
    conditionings = ("shift", "scale")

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
    ) -> "CPMHead":
        """A head that gives the marginal distribution of ``y`` at eta = 0.

        Args:
            y: (n,) training outcomes: numbers, ordered categories or ``Censored``.
            link: logit, probit, cloglog, loglog, cauchit, or a :class:`~torchcpm.Link`.
            bounds: (L, U); Y <= L and Y >= U are censored. Either may be None.
            max_levels: Bin by quantile into at most this many levels.
            weights: (n,) frequency weights.
            conditioning: ``"shift"``, or ``"scale"`` for eta (n, 2): a shift and a log scale.
            tie_tolerance: Floats within this relative distance are one level.
            distributed: Pool ``y`` over all processes, when each holds only its own shard.

        Example:
            >>> torchcpm.CPMHead.from_outcomes([1, 2, 3, 9], bounds=(None, 5)).levels.tolist()
            [1, 2, 3, 5]
        """
        levels, masses = marginal(y, bounds, weights, tie_tolerance, distributed)
        cdf = masses.cumsum(0)
        if max_levels is not None:
            kept = _quantile_bins(levels, masses, max_levels)
            levels, cdf = levels.subset(kept), cdf[kept]
        start = Cutpoints.from_probabilities(get_link(link), cdf[:-1])
        return cls(levels, start, link, conditioning, outcome_labels(y))

    def transformation(self, y: Any) -> Tensor:
        """A(y), in y's shape: infinite outside the levels, NaN beyond a censored end.

        Example:
            >>> torchcpm.CPMHead.from_outcomes([1, 2]).transformation([0, 1, 2]).tolist()
            [-inf, 0.0, inf]
        """
        y = as_tensor(as_outcome(y, labels=self.labels), "y").to(self.shift.device)
        levels = self._levels()
        height = self._cutpoints().padded()[levels.edge_at(y)]
        unknown = levels.beyond_censoring(y) | y.isnan()
        return height.masked_fill(unknown, torch.nan).to(self._result_dtype(self.shift))

    def _distribution(
        self, eta: Tensor, log_scale: Tensor | None, shape: Tensor | None, dtype: torch.dtype
    ) -> StepDistribution:
        return StepDistribution(self.link, self._levels(), self._cutpoints(), eta, log_scale, dtype)


def _quantile_bins(levels: Levels, masses: Tensor, most: int) -> Tensor:
    """The levels that close bins of about equal mass. A censored end keeps its own bin."""
    censored = levels.open_below + levels.open_above
    fewest = max(2, censored + 1)
    if not isinstance(most, numbers.Integral) or most < fewest:
        raise ValueError(f"max_levels is {most!r}. Use a whole number, at least {fewest}.")
    index = torch.arange(len(levels), device=masses.device)
    if len(levels) <= most:
        return index
    start, stop = int(levels.open_below), len(levels) - levels.open_above
    bins = most - censored
    # A heavy tie fills one bin however heavy it is, and leaves the other bins to the rest.
    share = masses[start:stop]
    for _ in range(20):
        share = share.clamp(max=share.sum() / bins)
    targets = (index[:bins].double() + 1) / bins * share.sum() * (1 - 1e-12)
    closing = start + torch.searchsorted(share.cumsum(0), targets)
    kept = torch.cat([index[:start], closing, index[stop - 1 :]]).unique()
    if len(kept) < 2:
        kept = index[-2:]
    if not levels.open_above:
        # The top cell is open-ended, so it can stand at a typical value, not at the maximum.
        top = index[int(kept[-2]) + 1 :]
        values = levels.values[top].double()
        typical = values @ masses[top] / masses[top].sum()
        kept = torch.cat([kept[:-1], top[(values - typical).abs().argmin()][None]])
    return kept
