"""The likelihood of a row whose outcome lies between two cutpoints, and its derivatives."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import uses_shortcuts
from torchcpm.links import Link, Logit


class Cutpoints(NamedTuple):
    """K - 1 increasing cutpoints, with the K - 2 gaps between them.

    Gaps are about 1/n, so they are carried beside the cutpoints, never recovered from them.
    """

    values: Tensor
    gaps: Tensor

    @classmethod
    def from_gaps(cls, middle: Tensor, gaps: Tensor) -> "Cutpoints":
        """Build outwards from the middle cutpoint, the best determined one."""
        index = gaps.shape[-1] // 2
        if gaps.dtype == torch.float32:
            # One sum from the end would lose the middle's digits to a heavy tail.
            below, above = (
                gaps[..., :index].flip(-1).cumsum(-1).flip(-1),
                gaps[..., index:].cumsum(-1),
            )
            return cls(middle + torch.cat([-below, pad(above, (1, 0))], -1), gaps)
        heights = pad(gaps, (1, 0)).cumsum(-1)
        return cls(heights + (middle - heights[..., index : index + 1]), gaps)

    @classmethod
    def from_probabilities(cls, link: Link, cdf: Tensor) -> "Cutpoints":
        """The cutpoints at which G takes the given increasing values."""
        values = link.icdf(cdf.clamp(1e-300, 1 - 1e-16))
        return cls(values, values.diff().clamp_(min=1e-15))

    @property
    def middle(self) -> Tensor:
        return self.values[self.gaps.shape[-1] // 2]

    def padded(self) -> Tensor:
        """The K + 1 cell edges, from -inf to +inf."""
        return pad(pad(self.values, (1, 0), value=-math.inf), (0, 1), value=math.inf)

    def cells(self, first: Tensor, last: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Lower edge, upper edge and width of cells ``first`` to ``last`` (None: one cell)."""
        edges = self.padded()
        low, high = pick(edges, first), pick(edges, (first if last is None else last) + 1)
        gap = pick(pad(self.gaps, (1, 1), value=math.inf), first)
        return low, high, gap if last is None else torch.where(first == last, gap, high - low)


def pick(table: Tensor, index: Tensor) -> Tensor:
    """Look up the last dimension of one table, or of a batch that broadcasts against ``index``."""
    # gather has a much cheaper backward pass than indexing, and vmap can batch it.
    if table.ndim == 1:
        flat = index.ndim == 1
        return (
            table.gather(0, index) if flat else table.gather(0, index.reshape(-1)).view(index.shape)
        )
    rows, index = torch.broadcast_tensors(table[..., 0], index)
    return table.expand(*rows.shape, -1).gather(-1, index[..., None])[..., 0]


class RowDerivatives(NamedTuple):
    """Derivatives of each row's log-likelihood in its two ends, ``low`` and ``high``.

    The gradient is ``(-push_low, push_high)``. Minus the Hessian is
    ``diag(excess_low, excess_high) + coupling * [[1, -1], [-1, 1]]``: the coupling is of order
    n^2 and the excess of order 1, so they are never added here.
    """

    log_prob: Tensor
    push_low: Tensor
    push_high: Tensor
    excess_low: Tensor
    excess_high: Tensor
    coupling: Tensor


class OpenRows(NamedTuple):
    """The positions of the rows that are open below, above, and on both sides."""

    below: Tensor
    above: Tensor
    both: Tensor


def has_closed_form(link: Link, device: torch.device) -> bool:
    return type(link) is Logit and uses_shortcuts(device)


def row_derivatives(
    link: Link, low: Tensor, high: Tensor, gap: Tensor, open_rows: OpenRows, infinite: bool = False
) -> RowDerivatives:
    """An open end may hold any finite number.

    If the link :func:`has_closed_form`, it is quicker for open ends and their gaps to be
    ``infinite`` already.
    """
    no_low, no_high, neither = open_rows
    if infinite or has_closed_form(link, low.device):
        ends = (low, high, gap) if infinite else _opened(low, high, gap, open_rows)
        if found := _logistic_derivatives(*ends):
            return found
    log_prob = link.log_between(low, high, gap)
    log_prob.scatter_(0, no_low, link.log_cdf(high.gather(0, no_low)))
    log_prob.scatter_(0, no_high, link.log_sf(low.gather(0, no_high)))
    log_prob.index_fill_(0, neither, 0)
    push_low = (link.log_pdf(low) - log_prob).exp_().index_fill_(0, no_low, 0)
    push_high = (link.log_pdf(high) - log_prob).exp_().index_fill_(0, no_high, 0)
    shift = push_high - push_low
    # Where the density underflows, its slope may overflow; the product is zero.
    excess_low = (link.log_pdf_slope(low) - shift).mul_(push_low).nan_to_num_(0)
    excess_high = shift.sub_(link.log_pdf_slope(high)).mul_(push_high).nan_to_num_(0)
    return RowDerivatives(
        log_prob, push_low, push_high, excess_low, excess_high, push_low * push_high
    )


def _opened(
    low: Tensor, high: Tensor, gap: Tensor, open_rows: OpenRows
) -> tuple[Tensor, Tensor, Tensor]:
    no_low, no_high, _ = open_rows
    return (
        low.index_fill(0, no_low, -math.inf),
        high.index_fill(0, no_high, math.inf),
        gap.index_fill(0, no_low, math.inf).index_fill_(0, no_high, math.inf),
    )


def _logistic_derivatives(low: Tensor, high: Tensor, gap: Tensor) -> RowDerivatives | None:
    """In closed form, with one logarithm; None where a probability would underflow."""
    under, not_under = low.sigmoid(), low.neg().sigmoid_()
    over, not_over = high.neg().sigmoid_(), high.sigmoid()
    odds = gap.expm1().reciprocal_()
    more = odds + odds.new_ones(())
    mass = (not_under * not_over).div_(more)
    if not float(mass.min()) > 1e-300:
        return None
    return RowDerivatives(
        mass.log_(),
        under + odds,
        over + odds,
        under.mul_(not_under),
        over.mul_(not_over),
        odds.mul_(more),
    )
