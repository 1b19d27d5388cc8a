"""Weights that make up for censoring: one over the chance of having stayed uncensored."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.precision import aligned, as_stored
from torchcpm.metrics.rows import Rows
from torchcpm.outcomes import ends


def times_and_events(rows: Rows, name: str = "y") -> tuple[Tensor, Tensor]:
    low, high = ends(rows.y)
    if not (low.isfinite() & ((low == high) | high.isinf())).all():
        raise ValueError(
            f"{name} has left- or interval-censored rows, and this score allows only right "
            "censoring. Use concordance or the log-likelihood."
        )
    return as_stored(low), low == high


class Censoring(NamedTuple):
    """The Kaplan-Meier estimate of the time to censoring.

    Attributes:
        uncensored: The chance of that before the first of ``points``, and after each.
    """

    points: Tensor
    uncensored: Tensor

    @classmethod
    def estimate(cls, rows: Rows, train: Any) -> "Censoring":
        """From the outcomes ``train``, or without those, from the rows that are scored."""
        rows = rows if train is None else Rows.read(train, None, rows.weights, "train")
        time, event = times_and_events(rows, "train")
        points, place = time.unique(return_inverse=True)
        leaving, censored = (
            counts.new_zeros(len(points)).scatter_add_(0, place, counts)
            for counts in (rows.weights, rows.weights * ~event)
        )
        # An event comes before a censoring at the same time, so it is not at risk of that.
        later = pad(leaving[1:].flip(0).cumsum(0).flip(0), (0, 1))
        staying = torch.where(censored > 0, later / (later + censored), 1)
        return cls(points, pad(staying.cumprod(0), (1, 0), value=1))

    def before(self, time: Tensor) -> Tensor:
        return self.uncensored[torch.searchsorted(*aligned(self.points, time))]

    def through(self, times: Tensor) -> Tensor:
        found = self.uncensored[torch.searchsorted(*aligned(self.points, times), right=True)]
        if not ((found > 0) & times.isfinite()).all():
            raise ValueError(
                f"times must lie before {float(self.points[-1]):g}, by when every row has ended "
                "or been censored. Leave the later ones out."
            )
        return found
