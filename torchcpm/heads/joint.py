"""A head for several outcomes, whose margins are heads joined by a Gaussian copula."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchcpm.backend import without_autocast
from torchcpm.distributions.copula.lattices import MOST_POINTS
from torchcpm.distributions.joint import JointDistribution
from torchcpm.distributions.several import as_seen
from torchcpm.heads.base import Head
from torchcpm.heads.composite import CompositeHead, Targets
from torchcpm.heads.loss import Counted

# The least eigenvalue of the correlation, which lets float32 factor it in any order.
_RIDGE = 1e-4
_MOST_DEPENDENCE = 12.0


class JointHead(CompositeHead):
    """Several outcomes, each with its own head, whose normal scores are jointly normal.

    It starts at independence, where its loss is the sum of the margins' losses.

    Args:
        heads: A list of heads of any kinds, or a dict of them by name.
        conditional: Let the network set the correlation for each row. Its d (d - 1) / 2 further
            outputs follow the margins', for the pairs (1, 0), (2, 0), (2, 1) and so on.
        points: The least number of points, up to 4,093, over which to integrate discrete and
            censored outcomes. The default keeps a row's error under 0.01 for up to eight of them,
            unless the correlation is nearly singular.

    Attributes:
        margins: The heads, in the order of their columns of eta.

    Example:
        >>> grade, size = torch.tensor([0, 1, 1, 2]), torch.tensor([0.2, 1.1, 0.7, 3.0])
        >>> head = torchcpm.JointHead(
        ...     [torchcpm.CPMHead.from_outcomes(grade), torchcpm.SmoothCPMHead.from_outcomes(size)]
        ... )
        >>> eta = torch.zeros(4, head.in_features)  # any network's output
        >>> head.nll(eta, [grade, size]).backward()
        >>> head(eta).correlation[0].tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    kind = "joint"

    def __init__(
        self,
        heads: Sequence[Head] | Mapping[str, Head],
        conditional: bool = False,
        *,
        points: int | None = None,
    ) -> None:
        if points is not None and not (
            isinstance(points, numbers.Integral) and 8 <= points <= MOST_POINTS
        ):
            raise ValueError(f"points is {points!r}. Use a whole number from 8 to {MOST_POINTS:,}.")
        if conditional not in (True, False):
            raise ValueError(f"conditional is {conditional!r}. Use True or False.")
        self.conditional = bool(conditional)
        self.points = None if points is None else int(points)
        super().__init__(heads, conditional=self.conditional, points=self.points)
        size = len(self.margins)
        if size < 2:
            raise ValueError("heads has only one head, which needs no JointHead. Use it alone.")
        self.dependence = nn.Parameter(self.margins[0].shift.new_zeros(size * (size - 1) // 2))

    @property
    def correlation(self) -> Tensor:
        """(d, d): that of the normal scores. If it is conditional, where eta's share is zero."""
        dtype = self.margins[0]._result_dtype(self.dependence)
        return self._correlation(None).to(dtype)

    def forward(self, eta: Any) -> JointDistribution:
        """The outcomes' distribution given eta (..., in_features)."""
        parts = self._as_eta(eta).split(self._widths(), -1)
        correlation = self._correlation(parts[-1] if self.conditional else None)
        return JointDistribution(self._distributions(parts), correlation, self.names, self.points)

    def nll(
        self,
        eta: Any,
        y: Any,
        weights: Any = None,
        reduction: str = "mean",
        *,
        mask: Any = None,
        entry: Any = None,
    ) -> Tensor:
        """The negative log-likelihood of each row's outcomes together.

        As in :meth:`Head.nll`, a NaN outcome that is not masked makes the loss NaN.

        Args:
            eta: (..., in_features).
            y: A list with outcomes (...) or ``Censored`` for each margin; a dict or table of
                them by name; or one tensor (..., d).
            weights: (...) frequency weights. The mean is over the rows that have any outcome.
            reduction: ``"mean"``, ``"sum"``, or ``"none"`` for shape (...).
            mask: (..., d), or (...) for whole rows. An outcome that is false is integrated out,
                and may hold anything.
            entry: Refused: several outcomes have no one time of entry.

        Example:
            >>> head = torchcpm.JointHead([torchcpm.CPMHead.from_outcomes([1, 2]) for _ in "ab"])
            >>> y = torch.tensor([[1.0, 2.0], [2.0, math.nan]])
            >>> head.nll(torch.zeros(2, 2), y, None, "none", mask=~y.isnan()).neg().exp().tolist()
            [0.25, 0.5]
        """
        return self._nll(eta, y, weights, reduction, mask, entry)

    def _targets(self, y: Any, weights: Any, mask: Any, shape: torch.Size | None) -> Targets:
        size, names, device = len(self.margins), self.names, self.layout.device
        columns = []
        for j, each in enumerate(self._columns(y)):
            name = f"y[{j}]" if names is None else f"y['{names[j]}']"
            columns.append(self._column(each, name, self.margins[j].labels, shape).to(device))
            shape = columns[0].shape
        seen = None if mask is None else as_seen(mask, names, size, columns[0].shape).to(device)
        rows = None if seen is None else seen.any(-1)
        counted = Counted.read(weights, rows, columns[0], self.compute_dtype)
        if counted.ignored is not None:
            kept = ~counted.ignored[..., None]
            seen = kept.expand(*columns[0].shape, size) if seen is None else seen & kept
        return Targets(columns, counted, seen)

    def _losses(self, eta: Tensor, targets: Targets, entry: Any) -> tuple[Tensor, torch.dtype]:
        if entry is not None:
            raise ValueError("entry: JointHead does not take delayed entry. Leave it out.")
        ys, seen = targets.columns, targets.seen
        if seen is not None:
            # The correlation's columns count wherever two outcomes do.
            unused = [*(~seen).unbind(-1), seen.sum(-1) < 2]
            wide = [
                unused[j][..., None].expand(*eta.shape[:-1], w)
                for j, w in enumerate(self._widths())
            ]
            eta = eta.masked_fill(torch.cat(wide, -1), 0)
            ys = [
                Counted(None, unused[j]).outcomes(ys[j], head._constant("level_values")[0])
                for j, head in enumerate(self.margins)
            ]
        dist = self(eta)
        own, binned = [], []
        for j, head in enumerate(self.margins):
            bins = head._bins()
            own.append(-head._losses(dist._margins[j], ys[j], None, None))
            binned.append(ys[j] if bins is None else bins.outcomes(ys[j]))
        return -dist._joined(own, binned, seen), dist.dtype

    def _widths(self) -> list[int]:
        return super()._widths() + ([self.dependence.shape[0]] if self.conditional else [])

    def _correlation(self, own: Tensor | None) -> Tensor:
        """The cosines between the rows of a unit lower-triangular matrix. For two, tanh."""
        size, dtype, device = len(self.margins), self.compute_dtype, self.dependence.device
        free = self.dependence.to(dtype)
        free = free if own is None else free + own.to(dtype)
        rows = free.clamp(-_MOST_DEPENDENCE, _MOST_DEPENDENCE).sinh().split(list(range(size)), -1)
        identity = torch.eye(size, dtype=dtype, device=device)
        root = torch.stack([pad(row, (0, size - j)) for j, row in enumerate(rows)], -2) + identity
        root = root * root.square().sum(-1, keepdim=True).rsqrt()
        with without_autocast(device):
            return torch.addcmul(identity, root @ root.mT, (1 - _RIDGE) * (1 - identity))
