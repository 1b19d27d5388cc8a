"""Each cause's product-limit estimate, from which a competing-risks head starts."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import argsort
from torchcpm.heads.marginal import gather_outcomes
from torchcpm.inputs.arrays import as_each, require_finite
from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.inputs.precision import aligned
from torchcpm.outcomes import Censored, as_tolerance, ends, nudged
from torchcpm.outcomes.causes import as_causes, as_entries, as_times, require_known
from torchcpm.outcomes.nonparametric import hazards, totals
from torchcpm.outcomes.tabulation import distinct

# Too little mass to change an estimate, and enough to keep a level.
_TRACE = 1e-10


class FollowUp(NamedTuple):
    """The training rows (n,), with their times as positions among the distinct ``times``.

    Attributes:
        entered: The first position at which each row is at risk.
        device: Where the head belongs.
    """

    times: Tensor
    position: Tensor
    entered: Tensor
    cause: Tensor
    weights: Tensor
    tolerance: float
    device: torch.device

    @classmethod
    def read(
        cls,
        time: Any,
        cause: Any,
        entry: Any,
        weights: Any,
        mask: Any,
        tie_tolerance: float,
        distributed: bool,
    ) -> "FollowUp":
        time = as_times(time)
        time = time[..., 0] if time.ndim > 1 and time.shape[-1] == 1 else time
        cause = as_each(as_causes(cause), "cause", time.shape).to(time.device)
        entry = torch.full_like(time, -math.inf) if entry is None else as_entries(entry, time)
        # One process's fault must not leave the others waiting, so all read before any checks.
        rows = [_rows(each, weights, mask, distributed) for each in (time, cause, entry)]
        (time, counts, device), cause, entry = rows[0], rows[1][0], rows[2][0]
        require_finite(time, "time")
        require_known(cause, None)
        tolerance = as_tolerance(tie_tolerance, time)
        _require_entered(time, cause, entry, tolerance)
        order = argsort(time)
        times, position = distinct(time[order], tolerance)
        edges, entry = aligned(times, entry[order])
        return cls(
            times=times,
            position=position,
            entered=torch.searchsorted(edges, nudged(entry, tolerance), right=True),
            cause=cause[order].long(),
            weights=counts[order],
            tolerance=tolerance,
            device=device,
        )

    def count_causes(self) -> int:
        found = [code for code in self.cause.unique().tolist() if code]
        if not found:
            raise ValueError("cause is 0 in every row, so there is no event. Number them from 1.")
        if found[-1] != len(found):
            raise ValueError(
                f"cause has events of {listed(found)} alone, and every cause up to {found[-1]} "
                "needs some. Number them 1, 2, ... without a gap, and keep 0 for censored rows."
            )
        return len(found)

    def estimate(self, own: int, open_ended: bool) -> tuple[Censored, Tensor]:
        """A cause's event times, then the end of follow-up, with each one's mass as its weight.

        With ``open_ended``, some mass outlasts the follow-up even if no row did.
        """
        exact, size = self.cause == own, len(self.times)
        outlasts = (self.cause == 0) | (self.cause > own)
        hazard = hazards(self.position + outlasts, exact, self.entered, self.weights, size)
        events = totals(self.position, self.weights * exact, size)
        has_event = events > 0
        exhausted = has_event & (hazard > 1 - _TRACE)
        if exhausted[:-1].any():
            warn(
                f"At time {float(self.times[exhausted][0]):g}, every row at risk has an event, so "
                "the Aalen-Johansen estimate ends there, though others enter later. The head "
                "starts from a lower hazard. Later incidence is poorly known: consider starting "
                "the follow-up when more rows have entered."
            )
            hazard = torch.where(exhausted, events / (events + self.weights.mean() / 2), hazard)
        if exhausted[-1]:
            hazard[-1] = 1 - _TRACE if open_ended or has_event.sum() == 1 else 1
        hazard, times = hazard[has_event], self.times[has_event]
        surviving = pad((1 - hazard).cumprod(0), (1, 0), value=1)
        y = Censored(torch.cat([times, self.times[-1:]]), pad(times, (0, 1), value=math.inf))
        return y, surviving * pad(hazard, (0, 1), value=1)


def _rows(values: Tensor, weights: Any, mask: Any, distributed: bool) -> tuple[Tensor, Tensor, Any]:
    found = gather_outcomes(values, weights, mask, distributed)
    values = ends(found.y)[0]
    counts = (
        torch.ones_like(values, dtype=torch.float64) if found.weights is None else found.weights
    )
    return values, counts, found.device


def _require_entered(time: Tensor, cause: Tensor, entry: Tensor, tolerance: float) -> None:
    time, entry = aligned(time, entry)
    seen = torch.where(
        cause > 0, nudged(entry, tolerance) < time, nudged(entry, -tolerance) <= time
    )
    if not seen.all():
        raise ValueError(
            f"entry is missing, or not before time, in {counted(int((~seen).sum()), 'row')}. A "
            "row is seen only after it enters: correct or drop them."
        )
