"""The index G^-1 P(Y <= v[j] | x) of new rows, and how it moves with the estimates.

Every prediction is a function of this index, so it is the one place that knows the model's parts.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.linear.fitted.baselines import Baseline
from torchcpm.linear.fitted.covariance import Covariance
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference.queries import Settings

EVERY = slice(None)


class Linearised(NamedTuple):
    """d index = slope (d alpha[cutpoint] - (z, extras) d gamma), for (n, k) rows and cutpoints.

    ``z`` is (n, p), and ``extras`` (n, k, q) or None. Dimensions of 1 broadcast.
    """

    cutpoint: Tensor
    slope: Tensor | float
    z: Tensor
    extras: Tensor | None

    def variance(self, covariance: Covariance) -> Tensor:
        p, gamma, z = self.z.shape[1], covariance.gamma, self.z
        total = ((z @ gamma[:p, :p]) * z).sum(1, keepdim=True) + covariance.variances(self.cutpoint)
        cross = covariance.cross.T[self.cutpoint]
        shared = len(self.cutpoint) == 1
        total = total - 2 * (
            z @ cross[0, :, :p].T if shared else (cross[..., :p] * z[:, None]).sum(-1)
        )
        if self.extras is not None:
            reach = self.extras @ gamma[p:, p:] + 2 * (
                (z @ gamma[:p, p:])[:, None] - cross[..., p:]
            )
            total = total + (reach * self.extras).sum(-1)
        return total.clamp(min=0) * self.slope**2

    def direction(self) -> Tensor:
        """(z, extras) as one tensor (n, k, len(gamma))."""
        z = self.z[:, None].expand(-1, self.cutpoint.shape[1], -1)
        return z if self.extras is None else torch.cat([z, self.extras], -1)


class Curves:
    """Rows of one stratum. Cutpoints ``j`` are (n, k), or (1, k) if all rows share them."""

    def __init__(
        self, model: Model, baseline: Baseline, rows: Settings, ordered: bool = True
    ) -> None:
        """``ordered`` holds a CDF level where it would fall."""
        self.model, self.baseline, self.rows, self.ordered = model, baseline, rows, ordered
        self.levels, self.alpha = baseline.levels, model.cutpoints.values[baseline.cutpoints]
        self.rate: Tensor | None = None
        if "scale" in model.parts:
            self.rate = torch.exp(-rows.columns["scale"] @ model.gamma[model.spans["scale"]])

    def __len__(self) -> int:
        return len(self.rows.eta)

    def take(self, rows: Tensor | slice) -> "Curves":
        return type(self)(self.model, self.baseline, self.rows.take(rows), self.ordered)

    @property
    def shifts_only(self) -> bool:
        """Whether a row enters through eta alone."""
        return not self.model.further

    @property
    def every(self) -> Tensor:
        return torch.arange(len(self.alpha), device=self.alpha.device)[None]

    @property
    def crossed(self) -> Tensor:
        """Marks the rows whose fitted CDF falls somewhere."""
        if not self.model.problem.shapes:
            return torch.zeros_like(self.rows.eta, dtype=torch.bool)
        return (self._bent.diff() < -1e-9).any(1)

    def index(self, j: Tensor, rows: Tensor | slice = EVERY) -> Tensor:
        return self._scaled(self._height(j, rows), rows)

    def edges(self, edge: Tensor, rows: Tensor | slice = EVERY) -> Tensor:
        """The index at cell edges, of which the first and last are infinite."""
        inner = self.index((edge - 1).clamp(0, len(self.alpha) - 1), rows)
        return inner.masked_fill(edge == 0, -torch.inf).masked_fill(
            edge > len(self.alpha), torch.inf
        )

    def gaps(self) -> Tensor:
        """The widths (n or 1, K) of the cells, without rounding."""
        inner = self.model.cutpoints.gaps[self.baseline.first : self.baseline.cutpoints.stop - 1][
            None
        ]
        inner = self._table.diff() if self.model.problem.shapes else inner
        return pad(self._scaled(inner, EVERY), (1, 1), value=torch.inf)

    def cell_of(self, target: Tensor) -> Tensor:
        """The first cell (n, m) at whose top the index reaches ``target``."""
        height = self.rows.eta[:, None] + (
            target if self.rate is None else target / self.rate[:, None]
        )
        alpha = self._table if self.model.problem.shapes else self.alpha
        return torch.searchsorted(alpha.contiguous(), height.contiguous())

    def linearised(self, j: Tensor, rows: Tensor | slice = EVERY) -> Linearised:
        columns, parts = self.rows.columns, []
        for name, shape in zip(self.model.further, self.model.problem.shapes, strict=False):
            basis = shape.basis.T[self.baseline.first + 1 + j]
            parts.append((columns[name][rows, None, :, None] * basis[:, :, None]).flatten(2))
        if self.rate is not None:
            parts.append(self._height(j, rows)[..., None] * columns["scale"][rows, None])
        slope = 1.0 if self.rate is None else self.rate[rows, None]
        extras = torch.cat(parts, -1) if parts else None
        return Linearised(self.baseline.first + j, slope, self.rows.z[rows], extras)

    def gradient(self, by_index: Tensor) -> tuple[Tensor, Tensor]:
        """From a gradient (n, K - 1) in the index to those in all the cutpoints and in gamma."""
        _, slope, z, extras = self.linearised(self.every)
        own, cutpoints = by_index * slope, self.baseline.cutpoints
        by_gamma = -own.sum(1, keepdim=True) * z
        if extras is not None:
            by_gamma = torch.cat([by_gamma, -(own[..., None] * extras).sum(1)], 1)
        return pad(
            own, (cutpoints.start, len(self.model.cutpoints.values) - cutpoints.stop)
        ), by_gamma

    def blocks(self, width: int) -> list[slice]:
        """Blocks of rows whose :meth:`gradient`, or anything ``width`` wide, fits in memory."""
        extras = len(self.model.gamma) - self.rows.z.shape[1]
        return bounded_blocks(len(self), max(width, len(self.alpha) * extras), self.alpha.device)

    @cached_property
    def _bent(self) -> Tensor:
        """Each row's own cutpoints (n, K - 1). Shapes need many rows a level, so K is small."""
        model, edges, alpha = self.model, self.baseline.first + 1 + self.every[0], self.alpha[None]
        for name, shape in zip(model.further, model.problem.shapes, strict=False):
            by_edge = (
                model.gamma[model.spans[name]].view(len(shape.columns), -1) @ shape.basis[:, edges]
            )
            alpha = alpha - self.rows.columns[name] @ by_edge
        return alpha

    @cached_property
    def _table(self) -> Tensor:
        return self._bent.cummax(1).values if self.ordered else self._bent

    def _height(self, j: Tensor, rows: Tensor | slice) -> Tensor:
        eta = self.rows.eta[rows, None]
        if not self.model.problem.shapes:
            return self.alpha[j] - eta
        return self._table[rows].gather(1, j.expand(len(eta), -1)) - eta

    def _scaled(self, values: Tensor, rows: Tensor | slice) -> Tensor:
        return values if self.rate is None else values * self.rate[rows, None]
