"""A head for the first of several events: one head for each cause."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcpm.distributions.risks import CompetingRisksDistribution
from torchcpm.distributions.several import as_seen
from torchcpm.heads.base import Head, choose_compute_dtype
from torchcpm.heads.composite import CompositeHead, Targets
from torchcpm.heads.loss import Counted
from torchcpm.heads.product_limit import FollowUp
from torchcpm.heads.smooth import SmoothCPMHead
from torchcpm.heads.step import CPMHead
from torchcpm.inputs.precision import aligned
from torchcpm.links import Link
from torchcpm.outcomes import TIE_TOLERANCE, nudged
from torchcpm.outcomes.causes import as_causes, as_entries, as_times, unknown_causes

_KINDS: dict[Any, Any] = {"step": CPMHead, "smooth": SmoothCPMHead}


class CompetingRisksHead(CompositeHead):
    """Cause-specific hazards: each cause has a head, which the other causes' events censor.

    With the cloglog link, a cause's eta is minus its log hazard ratio. Build one with
    :meth:`from_outcomes`, or from a list or dict of heads of your own, one for each cause.

    Attributes:
        margins: The heads. Cause 1's is first, as are its columns of eta.

    Example:
        >>> time, cause = torch.tensor([1.0, 2.0, 2.0, 5.0]), torch.tensor([1, 2, 1, 0])
        >>> head = torchcpm.CompetingRisksHead.from_outcomes(time, cause)
        >>> eta = torch.zeros(4, head.in_features)  # any network's output
        >>> head.nll(eta, time, cause).backward()
        >>> head(eta).incidence(2.0)[0].tolist()
        [0.5, 0.25]
    """

    kind = "competing risks"

    def __init__(self, heads: Sequence[Head] | Mapping[str, Head]) -> None:
        super().__init__(heads)
        for cause, head in enumerate(self.margins, 1):
            if fault := _unsuited(head):
                raise ValueError(
                    f"The head of cause {cause} has {fault}, which a time to an event cannot. "
                    "Build it from Censored.from_events(time, cause == k), without them."
                )

    @classmethod
    def from_outcomes(
        cls,
        time: Any,
        cause: Any,
        link: str | Link = "cloglog",
        *,
        kind: str | Sequence[str] = "step",
        entry: Any = None,
        weights: Any = None,
        mask: Any = None,
        conditioning: str = "shift",
        max_levels: int | None = None,
        knots: int = 20,
        tie_tolerance: float = TIE_TOLERANCE,
        distributed: bool = False,
        compute_dtype: torch.dtype | None = None,
    ) -> "CompetingRisksHead":
        """A head that gives the Aalen-Johansen estimate at eta = 0; smoothed, if its heads are.

        Arguments that are not listed go to each cause's ``from_outcomes``.

        Args:
            time: The time of the first event, or of censoring, in any shape.
            cause: 0 if censored, and otherwise 1, 2, and so on. Each cause needs an event.
            kind: ``"step"`` or ``"smooth"``; or a list with one of them for each cause.
            entry: Delayed entry: a row was seen only because it had no event by then.

        Example:
            >>> time, cause = torch.arange(1.0, 31), torch.arange(30) % 3
            >>> torchcpm.CompetingRisksHead.from_outcomes(time, cause, kind="smooth").in_features
            2
        """
        rows = FollowUp.read(time, cause, entry, weights, mask, tie_tolerance, distributed)
        count = rows.count_causes()
        kinds = list(kind) if isinstance(kind, list | tuple) else [kind] * count
        if len(kinds) != count or not all(each in _KINDS for each in kinds):
            raise ValueError(
                f"kind is {kind!r}. Use 'step', 'smooth', or a list of {count}: one for each cause."
            )
        shared = {
            "conditioning": conditioning,
            "tie_tolerance": rows.tolerance,
            "compute_dtype": choose_compute_dtype(compute_dtype, rows.device),
        }
        smooth = {"knots": knots, "support": (0, None) if rows.times[0] >= 0 else None}
        heads = []
        for own, each in enumerate(kinds, 1):
            # A closed last bin would stand at a typical time, and end the other causes there.
            y, masses = rows.estimate(own, open_ended=each == "step" and max_levels is not None)
            options = {**shared, **smooth} if each == "smooth" else shared
            try:
                head = _KINDS[each].from_outcomes(
                    y, link, None, max_levels, weights=masses, **options
                )
            except ValueError as error:
                raise ValueError(f"Cause {own}: {error}") from None
            heads.append(head._placed(rows.device, head.compute_dtype))
        return cls(heads)

    def forward(self, eta: Any) -> CompetingRisksDistribution:
        """The first event's distribution given eta (..., in_features)."""
        parts = self._as_eta(eta).split(self._widths(), -1)
        return CompetingRisksDistribution(self._distributions(parts), self.names)

    def nll(
        self,
        eta: Any,
        time: Any,
        cause: Any = None,
        weights: Any = None,
        reduction: str = "mean",
        *,
        mask: Any = None,
        entry: Any = None,
    ) -> Tensor:
        """The negative log-likelihood. The other arguments are those of :meth:`Head.nll`.

        A cause that the head lacks raises an error. On an accelerator or under a compiler, where
        that check would wait for the device, it makes the loss NaN.

        Args:
            time, cause: (...) each. Or leave ``cause`` out, and pass both as ``time``: a pair, a
                dict with those two keys, or one tensor (..., 2).

        Example:
            >>> head = torchcpm.CompetingRisksHead.from_outcomes([1, 2, 3, 4], [1, 2, 1, 0])
            >>> round(head.nll(torch.zeros(1, 2), [2], [2]).neg().exp().item(), 4)
            0.25
        """
        y = time if cause is None else (time, cause)
        return self._nll(eta, y, weights, reduction, mask, entry)

    def _fields(self) -> tuple[Sequence[str], int]:
        return ("time", "cause"), 2

    def _columns(self, y: Any) -> list[Any]:
        if isinstance(y, Tensor) and (y.ndim < 2 or y.shape[-1] != 2):
            raise ValueError(
                f"cause is missing, and the outcomes have shape {tuple(y.shape)}. Pass time and "
                "cause; in a batch, as a pair or as one tensor (..., 2)."
            )
        return super()._columns(y)

    def _targets(self, y: Any, weights: Any, mask: Any, shape: torch.Size | None) -> Targets:
        time, cause = self._columns(y)
        dtype, device = self.compute_dtype, self.layout.device
        time = self._column(as_times(time, widest=dtype), "time", None, shape).to(device)
        cause = self._column(as_causes(cause, dtype), "cause", None, time.shape).to(device)
        rows = None if mask is None else as_seen(mask, *self._fields(), time.shape).all(-1)
        return Targets([time, cause], Counted.read(weights, rows, time, dtype), None)

    def _losses(self, eta: Tensor, targets: Targets, entry: Any) -> tuple[Tensor, torch.dtype]:
        ignored = targets.counted.ignored
        dist = self(eta if ignored is None else eta.masked_fill(ignored[..., None], 0))
        return self._cause_losses(dist, targets, entry).sum(0), dist.dtype

    def _cause_losses(self, dist: Any, targets: Targets, entry: Any) -> Tensor:
        """Each cause's share (causes, ...) of each row's loss."""
        (time, cause), ignored = targets.columns, targets.counted.ignored
        if ignored is not None:
            time, cause = time.masked_fill(ignored, -math.inf), cause.masked_fill(ignored, 0)
        invalid = unknown_causes(cause, len(self.margins)) | ~time.isfinite()
        if entry is not None:
            entry = as_entries(entry, time, self.compute_dtype)
            early = nudged(entry, -self.margins[0]._limit_tolerance)
            invalid = invalid | torch.gt(*aligned(early, time))
        ys = dist._outcomes(time, cause)
        each = [
            head._losses(dist._margins[j], ys[j], entry, ignored)
            for j, head in enumerate(self.margins)
        ]
        return torch.stack(each).masked_fill(invalid, math.nan)


def _unsuited(head: Any) -> str | None:
    if head.labels is not None:
        return "categories"
    if isinstance(head, SmoothCPMHead):
        if head.counts:
            return "counts"
        return "bounds" if head.bounds != (None, None) or head._atoms[1] is not None else None
    return "left-censored rows" if head._censored_ends[0] else None
