"""The index z = G^-1 P(Y <= v[j] | x) of some rows, and its gradient in the estimates.

    z = (alpha[j] - shift - shape[j]) / exp(log_scale)

With random effects left to average over, of a given variance, z becomes G^-1 E G(z - sd N(0, 1)),
where sd = sqrt(variance) / exp(log_scale). Each part of a model adds to some of those four, and
every prediction is a function of z.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.distributions.step import first_index
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.baselines import Baseline
from torchcpm.linear.gradient import Gradient, added
from torchcpm.links import Link

EVERY = slice(None)
_NORMAL_REACH = 7.5
Rows = Tensor | slice
ByRow = TypeVar("ByRow", "RowValues", "GroupErrors")


class RowValues(NamedTuple):
    """A number (n,) for each row, and its Jacobian (n, width) in the first entries of gamma."""

    value: Tensor
    jacobian: Tensor

    @classmethod
    def linear(cls, columns: Tensor, gamma: Tensor, span: slice) -> "RowValues":
        """gamma[span] times ``columns`` (q, n)."""
        jacobian = pad(columns.T, (span.start, 0)) if span.start else columns.T
        return cls(columns.T @ gamma[span], jacobian)

    def plus(self, other: "RowValues") -> "RowValues":
        return RowValues(self.value + other.value, added(self.jacobian, other.jacobian))


class ShapeEffect(NamedTuple):
    """``columns`` (n, q) times ``coefficients`` (q, m) times ``basis`` (m, cell edges)."""

    name: str
    columns: Tensor
    coefficients: Tensor
    basis: Tensor
    start: int


class GroupErrors(NamedTuple):
    """The errors of the rows' own groups' effects, in parts whose inner products are covariances.

    Two rows share ``own`` (n, d) if they have one ``group``, and ``shared`` if one ``unit``.
    """

    own: Tensor
    shared: Tensor
    group: Tensor
    unit: Tensor


@dataclass(frozen=True)
class Effects:
    """What the parts of a model do to the index of n rows. One row may stand for all."""

    shift: RowValues
    shapes: tuple[ShapeEffect, ...] = ()
    log_scale: RowValues | None = None
    variance: RowValues | None = None
    group_errors: GroupErrors | None = None

    @classmethod
    def of_shift(cls, shift: Tensor, **others: Any) -> "Effects":
        """With a shift (n,) that no coefficient moves."""
        return cls(RowValues(shift, shift.new_zeros(len(shift), 0)), **others)

    @classmethod
    def total(cls, each: Sequence["Effects"]) -> "Effects":
        def summed(parts: list[RowValues | None]) -> Any:
            total = None
            for part in filter(None, parts):
                total = part if total is None else total.plus(part)
            return total

        return cls(
            shift=summed([own.shift for own in each]),
            shapes=tuple(shape for own in each for shape in own.shapes),
            log_scale=summed([own.log_scale for own in each]),
            variance=summed([own.variance for own in each]),
            group_errors=next(filter(None, (own.group_errors for own in each)), None),
        )

    def __len__(self) -> int:
        return len(self.shift.value)

    def take(self, rows: Rows) -> "Effects":
        return self._mapped(lambda values: values[rows])

    def expanded(self, rows: int) -> "Effects":
        return self._mapped(lambda values: values.expand(rows, *values.shape[1:]))

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Effects":
        def mapped(record: ByRow | None) -> Any:
            return record and type(record)(*map(function, record))

        return Effects(
            shift=mapped(self.shift),
            shapes=tuple(each._replace(columns=function(each.columns)) for each in self.shapes),
            log_scale=mapped(self.log_scale),
            variance=mapped(self.variance),
            group_errors=mapped(self.group_errors),
        )

    @property
    def rate(self) -> Tensor:
        """One over each row's scale, (n,); or a single 1."""
        if self.log_scale is None:
            return self.shift.value.new_ones(1)
        return torch.exp(-self.log_scale.value)

    @property
    def differ_by_shift_alone(self) -> bool:
        others = [each.jacobian for each in (self.log_scale, self.variance) if each is not None]
        return not self.shapes and all(bool((each == each[:1]).all()) for each in others)

    def nonparallel_difference(self, other: "Effects") -> str | None:
        """The name of a part by which these rows differ from others by more than a shift."""
        pairs = [
            (a.name, a.columns, b.columns) for a, b in zip(self.shapes, other.shapes, strict=True)
        ]
        if self.log_scale is not None and other.log_scale is not None:
            pairs.append(("scale", self.log_scale.jacobian, other.log_scale.jacobian))
        return next((name for name, a, b in pairs if not torch.allclose(a, b)), None)

    def shift_from(self, other: "Effects") -> tuple[Tensor, Gradient]:
        """The difference of the shifts, in units of these rows' own scale."""
        difference = self.shift.value - other.shift.value
        jacobian = added(self.shift.jacobian, -other.shift.jacobian)
        if self.log_scale is not None:
            jacobian = added(jacobian, -difference[:, None] * self.log_scale.jacobian)
        return difference * self.rate, Gradient.in_gamma(jacobian).scaled(self.rate)

    def correlated_with(self, first: "Effects") -> "Effects":
        """Split the error of these rows' group effects into what ``first`` shares, and the rest.

        Those are the coefficients of the last two auxiliary errors, of which ``first`` uses one.
        """
        a, b = first.group_errors, self.group_errors
        if a is None or b is None:
            return self
        joint = (a.own * b.own).sum(1) * (a.group == b.group)
        joint += (a.shared * b.shared).sum(1) * (a.unit == b.unit)
        jacobian = self.shift.jacobian
        common = (joint / first.shift.jacobian[:, -2]).nan_to_num(0, 0, 0)
        rest = (jacobian[:, -2].square() - common.square()).clamp(min=0).sqrt()
        jacobian = torch.column_stack([jacobian[:, :-2], common, rest])
        return replace(self, shift=RowValues(self.shift.value, jacobian))


@dataclass(frozen=True)
class Index:
    """Rows of one stratum. Cutpoint numbers ``j`` are (n, k), or (1, k) if all rows share them.

    Attributes:
        cutpoints: The baseline's own.
        monotone: Whether a CDF that would fall is held level.
    """

    link: Link
    baseline: Baseline
    cutpoints: Cutpoints
    effects: Effects
    monotone: bool = True

    def __len__(self) -> int:
        return len(self.effects)

    def take(self, rows: Rows) -> "Index":
        return replace(self, effects=self.effects.take(rows))

    def with_cutpoints(self, values: Tensor) -> "Index":
        return replace(self, cutpoints=Cutpoints(values, values.diff()))

    @property
    def alpha(self) -> Tensor:
        return self.cutpoints.values

    @property
    def every(self) -> Tensor:
        return torch.arange(len(self.alpha), device=self.alpha.device)[None]

    @property
    def shares_cutpoints(self) -> bool:
        """Whether the index is one smooth, increasing function of alpha for each row."""
        return not self.effects.shapes

    @property
    def is_shift_and_scale(self) -> bool:
        """Whether the index is just (alpha - shift) / exp(log_scale)."""
        return self.shares_cutpoints and self._sd is None

    @property
    def crossed(self) -> Tensor:
        """Marks the rows whose fitted CDF falls somewhere."""
        if self.shares_cutpoints:
            return torch.zeros_like(self.effects.shift.value, dtype=torch.bool)
        return (self._shaped.diff() < -1e-9).any(1)

    def at(self, j: Tensor, rows: Rows = EVERY) -> Tensor:
        z = self._scaled(self._latent(j, rows), rows)
        if self._sd is None:
            return z
        return self.link.icdf(averaged(self.link.cdf, z, self._sd[rows]).clamp(1e-300, 1 - 2e-16))

    def nearest_cutpoint(self, edge: Tensor) -> Tensor:
        """The cutpoint at each of the K + 1 cell edges, of which the outer two have none."""
        return (edge - 1).clamp(0, len(self.alpha) - 1)

    def at_edges(self, edge: Tensor, rows: Rows = EVERY) -> Tensor:
        z = self.at(self.nearest_cutpoint(edge), rows)
        return z.masked_fill(edge == 0, -torch.inf).masked_fill(edge > len(self.alpha), torch.inf)

    def gaps(self) -> Tensor:
        """The widths (n or 1, K) of the cells, without rounding."""
        if self._sd is not None:
            inner = self.at(self.every).diff().clamp(min=1e-300)
        else:
            inner = self.cutpoints.gaps[None] if self.shares_cutpoints else self._own.diff()
            inner = self._scaled(inner, EVERY)
        return pad(inner, (1, 1), value=torch.inf)

    def cell_of(self, target: Tensor) -> Tensor:
        """The first cell (n, m) at whose top the index reaches ``target``."""
        if self._sd is not None:
            return first_index(
                lambda cell: self.at_edges(cell + 1) >= target,
                len(self.alpha) + 1,
                target.shape,
                target.device,
            )
        latent = self.effects.shift.value[:, None] + target / self._rate
        alpha = self.alpha if self.shares_cutpoints else self._own
        return torch.searchsorted(alpha.contiguous(), latent.contiguous())

    def density(self, z: Tensor) -> Tensor:
        return self.link.log_pdf(z).exp().masked_fill(z.isinf(), 0)

    def gradient(self, j: Tensor, rows: Rows = EVERY) -> Gradient:
        """Of :meth:`at`: dz = (d alpha[j] - d shift - d shape[j]) / scale - z d log_scale."""
        effects, cutpoint = self.effects, self.baseline.first + j
        by_gamma = self._minus_shift_jacobian[rows, None]
        for shape in effects.shapes:
            products = shape.columns[rows, None, :, None] * shape.basis.T[cutpoint + 1][:, :, None]
            by_gamma = added(by_gamma, pad(-products.flatten(2), (shape.start, 0)))
        factor = self._scaled(self.alpha.new_ones(1, 1), rows)
        if effects.log_scale is None and self._sd is None:
            return Gradient.in_one_cutpoint(cutpoint, by_gamma, factor)
        latent = by_log_scale = self._latent(j, rows)
        if self._sd is not None and effects.variance is not None:
            z, sd = self._scaled(latent, rows), self._sd[rows]
            # The averaged CDF solves the heat equation: its slope in sd^2 is half its curvature.
            density, curvature = averaged(self._density_and_slope, z, sd)
            by_variance = (curvature / density / 2).nan_to_num(0, 0, 0)
            own = (by_variance * factor)[..., None] * effects.variance.jacobian[rows, None]
            by_gamma = added(by_gamma, own)
            by_log_scale = latent + 2 * by_variance * sd.square() / factor
            factor = factor * (density.log() - self.link.log_pdf(self.at(j, rows))).exp()
        if effects.log_scale is not None:
            own = by_log_scale[..., None] * effects.log_scale.jacobian[rows, None]
            by_gamma = added(by_gamma, -own)
        return Gradient.in_one_cutpoint(cutpoint, by_gamma, factor)

    def chained(self, by_index: Tensor, cutpoints: int) -> Gradient:
        """The gradient of n estimates whose slopes in their rows' indices are (n, K - 1).

        ``cutpoints`` counts those of all the strata.
        """
        each, own = self.gradient(self.every), self.baseline.cutpoints
        by_cutpoint = by_index * each.factor
        by_gamma = torch.einsum("nk,nkp->np", by_cutpoint, each.by_gamma)
        return Gradient(None, pad(by_cutpoint, (own.start, cutpoints - own.stop)), by_gamma)

    def blocks(self, width: int, columns: int | None = None) -> list[slice]:
        """Blocks of rows whose gradient at so many cutpoints, or anything ``width`` wide, fits."""
        columns = len(self.alpha) if columns is None else columns
        probe = self.gradient(self.every[:, :1].expand(-1, 2), slice(1)).by_gamma
        by_cutpoint = probe.shape[2] * (probe.shape[1] - 1)
        return bounded_blocks(len(self), max(width, columns * by_cutpoint), self.alpha.device)

    def _density_and_slope(self, z: Tensor) -> Tensor:
        density = self.link.log_pdf(z).exp()
        return torch.stack([density, (density * self.link.log_pdf_slope(z)).nan_to_num(0)])

    @cached_property
    def _minus_shift_jacobian(self) -> Tensor:
        return -self.effects.shift.jacobian

    @cached_property
    def _rate(self) -> Tensor:
        return self.effects.rate[:, None]

    @cached_property
    def _sd(self) -> Tensor | None:
        """(n, 1): of the random effects to average over, on the link's scale."""
        variance = self.effects.variance
        if variance is None or not variance.value.any():
            return None
        return self._scaled(variance.value.sqrt()[:, None], EVERY)

    @cached_property
    def _shaped(self) -> Tensor:
        """Each row's own cutpoints (n, K - 1). Shapes need many rows a level, so K is small."""
        alpha, edges = self.alpha[None], self.baseline.first + 1 + self.every[0]
        for shape in self.effects.shapes:
            alpha = alpha - shape.columns @ (shape.coefficients @ shape.basis[:, edges])
        return alpha

    @cached_property
    def _own(self) -> Tensor:
        return self._shaped.cummax(1).values if self.monotone else self._shaped

    def _latent(self, j: Tensor, rows: Rows) -> Tensor:
        shift = self.effects.shift.value[rows, None]
        if self.shares_cutpoints:
            return self.alpha[j] - shift
        return self._own[rows].gather(1, j.expand(len(shift), -1)) - shift

    def _scaled(self, values: Tensor, rows: Rows) -> Tensor:
        return values if self.effects.log_scale is None else values * self._rate[rows]


def averaged(function: Callable[[Tensor], Tensor], z: Tensor, sd: Tensor) -> Tensor:
    """E function(z - sd N(0, 1)), by the trapezoid rule, which is exact to about 1e-10."""
    widest = float(sd.nan_to_num(0).max()) if sd.numel() else 0.0
    if not widest:
        return function(z)
    step = max(min(0.7, 0.35 / widest), 0.005)
    count = math.ceil(_NORMAL_REACH / step)
    points = [step * i for i in range(-count, count + 1)]
    weights = [math.exp(-x * x / 2) for x in points]
    terms = (w * function(torch.add(z, sd, alpha=x)) for x, w in zip(points, weights, strict=True))
    return sum(terms, z.new_zeros(())) / math.fsum(weights)
