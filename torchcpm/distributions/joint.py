"""Several outcomes, joined by a Gaussian copula."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchcpm.backend import is_traced, without_autocast
from torchcpm.distributions.copula.boxes import log_dependence, others_given
from torchcpm.distributions.copula.cells import Cell, as_box
from torchcpm.distributions.copula.conditional import ConditionalMargin, at_scores
from torchcpm.distributions.latent import LatentDistribution
from torchcpm.distributions.several import Margins, as_columns, as_seen, position
from torchcpm.inputs.messages import listed
from torchcpm.outcomes import Censored, Outcome, ends

# Components of the mixture that stands for one given interval, and for several.
_COMPONENTS = 48, 251
# A probability is read, not trained on, so it can afford more points than the loss.
_BOX_POINTS, _MOST_BOX_POINTS = {1: 31, 2: 31, 3: 127}, 509


class JointDistribution(Distribution):
    """d outcomes whose normal scores are jointly normal, as :class:`~torchcpm.JointHead` returns.

    Values are a list with an item for each outcome, a dict or table by name, or one tensor
    (..., d). Each broadcasts against ``batch_shape``, and may be ``Censored``.

    Attributes:
        names: The outcomes' names, if the head was built from a dict.

    Example:
        >>> heads = [torchcpm.CPMHead.from_outcomes([1, 2, 3, 4]) for _ in range(2)]
        >>> dist = torchcpm.JointHead(heads)(torch.zeros(5, 2))
        >>> dist.sample((7,)).shape, round(dist.sf([2, 2])[0].item(), 4)
        (torch.Size([7, 5, 2]), 0.25)
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(
        self,
        margins: Sequence[LatentDistribution],
        correlation: Tensor,
        names: Sequence[str] | None = None,
        points: int | None = None,
        known: Sequence[Cell] = (),
    ) -> None:
        """``correlation`` has the outcomes that are ``known`` first, and then the ``margins``."""
        self._margins, self._correlation, self._known = list(margins), correlation, list(known)
        self.names = None if names is None else list(names)
        self.points, self.device = points, correlation.device
        wide = any(margin.dtype == torch.float64 for margin in margins)
        self.dtype = correlation.dtype if wide else torch.float32
        shapes = [margins[0].batch_shape, *[cell.low.shape for cell in known]]
        super().__init__(
            torch.broadcast_shapes(*shapes), torch.Size([len(margins)]), validate_args=False
        )

    @property
    def margins(self) -> Margins:
        """Each outcome's own distribution, by position or by name."""
        if not self._known:
            return Margins(self._margins, self.names)
        log_weights, means, root = self._mixture()
        sds = root.square().sum(-1).sqrt()
        each = [
            ConditionalMargin(margin, log_weights, means[..., column], sds[..., column])
            for column, margin in enumerate(self._margins)
        ]
        return Margins(each, self.names)

    @property
    def correlation(self) -> Tensor:
        """(..., d, d): that of the outcomes' normal scores, not of their values."""
        if not self._known:
            return self._correlation.to(self.dtype).expand(*self.batch_shape, -1, -1)
        log_weights, means, root = self._mixture()
        weights = log_weights.exp()[..., None]
        centred = means - (weights * means).sum(-2, keepdim=True)
        with without_autocast(self.device):
            covariance = root @ root.mT + centred.mT @ (weights * centred)
        sds = covariance.diagonal(0, -2, -1).sqrt()
        return (covariance / (sds[..., None] * sds[..., None, :])).to(self.dtype)

    @property
    def mean(self) -> Tensor:
        """The margins' means (..., d)."""
        return torch.stack([margin.mean for margin in self.margins], -1)

    @property
    def variance(self) -> Tensor:
        """The margins' variances (..., d)."""
        return torch.stack([margin.variance for margin in self.margins], -1)

    def log_prob(self, value: Any, mask: Any = None) -> Tensor:
        """A log density in the smooth, exact outcomes, and a log probability in the rest.

        An outcome whose ``mask`` (..., d) is false is integrated out, and may hold anything.
        """
        columns = as_columns(value, self.names, len(self._margins), "value")
        ys = [m._observed(each) for m, each in zip(self._margins, columns, strict=True)]
        seen = None
        if mask is not None:
            shape = torch.broadcast_shapes(self.batch_shape, *[y.shape for y in ys])
            seen = as_seen(mask, self.names, len(ys), shape).to(self.device)
            ys = [_where_seen(self._margins[j], y, seen[..., j]) for j, y in enumerate(ys)]
        with without_autocast(self.device):
            own = [margin._log_prob(y) for margin, y in zip(self._margins, ys, strict=True)]
            return self._joined(own, ys, seen).to(self.dtype)

    def probability(self, lower: Any = None, upper: Any = None) -> Tensor:
        """P(lower < Y <= upper) in every outcome at once.

        None, an infinity, or a name left out of a dict leaves that side open.

        Example:
            >>> heads = {name: torchcpm.CPMHead.from_outcomes([1, 2, 3, 4]) for name in "ab"}
            >>> dist = torchcpm.JointHead(heads)(torch.zeros(1, 2))
            >>> round(dist.probability({"a": 1}, {"a": 3, "b": 1}).item(), 4)
            0.125
        """
        lows, highs = (
            self._limits(lower, "lower", -math.inf),
            self._limits(upper, "upper", math.inf),
        )
        cells, total = [], self._correlation.new_zeros(())
        for margin, low, high in zip(self._margins, lows, highs, strict=True):
            empty, invalid = low >= high, low.isnan() | high.isnan()
            low, high = low.masked_fill(empty, -math.inf), high.masked_fill(empty, math.inf)
            own = margin.link.log_cell(low, high, high - low).masked_fill(empty, -math.inf)
            total = total + own.masked_fill(invalid, math.nan)
            cells.append(Cell(margin.link, low, high))
        points = _BOX_POINTS.get(len(cells) + len(self._known), _MOST_BOX_POINTS)
        total = total + self._dependence(cells, None, max(points, self.points or 0))
        return total.clamp(max=0).exp().to(self.dtype)

    def cdf(self, value: Any) -> Tensor:
        """The probability that every outcome is at or below its value."""
        return self.probability(upper=value)

    def sf(self, value: Any) -> Tensor:
        """The probability that every outcome is above its value."""
        return self.probability(lower=value)

    def given(self, known: Mapping[Any, Any]) -> "JointDistribution":
        """The distribution of the other outcomes, which keep their order and their names.

        Args:
            known: Values by position or by name. A censored value or a category is taken for the
                whole interval that it stands for.

        Example:
            >>> heads = {name: torchcpm.CPMHead.from_outcomes([1, 2, 3, 4]) for name in "abc"}
            >>> others = torchcpm.JointHead(heads)(torch.zeros(5, 3)).given({"b": 4})
            >>> others.names, others.margins["c"].probs.shape
            (['a', 'c'], torch.Size([5, 4]))
        """
        size = len(self._margins)
        if not isinstance(known, Mapping):
            raise ValueError("known must be a dict, such as {0: y}. Say which outcome each is.")
        places = [position(key, self.names, size) for key in known]
        rest = [column for column in range(size) if column not in places]
        if not rest or len(rest) + len(places) != size:
            raise ValueError(
                f"known has {listed(known)}. Give each outcome once at most, and leave one out."
            )
        cells = [self._known_cell(j, y) for j, y in zip(places, known.values(), strict=True)]
        before = len(self._known)
        order = [*range(before), *[before + column for column in places + rest]]
        return JointDistribution(
            margins=[self._margins[column] for column in rest],
            correlation=self._correlation[..., order, :][..., order],
            names=None if self.names is None else [self.names[column] for column in rest],
            points=self.points,
            known=self._known + cells,
        )

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape + (d,)``."""
        if len({margin.huge for margin in self._margins}) > 1:
            raise ValueError(
                "One outcome holds integers that the others' floats would round. Subtract a "
                "constant from it."
            )
        log_weights, means, root = self._mixture()
        shape = torch.Size(sample_shape) + self.batch_shape
        noise = torch.randn(*shape, root.shape[-1], 1, dtype=root.dtype, device=self.device)
        draws = torch.Size(sample_shape).numel()
        shares = log_weights.exp().cumsum(-1)[..., :-1].contiguous()
        uniform = torch.rand(*self.batch_shape, draws, dtype=root.dtype, device=self.device)
        chosen = torch.searchsorted(shares, uniform)[..., None]
        centres = means.take_along_dim(chosen, -2).movedim(-2, 0).reshape(*shape, -1)
        with without_autocast(self.device):
            scores = centres + torch.einsum("...ij,...jk->...i", root, noise)
        columns = [
            margin._on_outcome_scale(at_scores(margin, scores[..., column]))
            for column, margin in enumerate(self._margins)
        ]
        return torch.stack(columns, -1)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "JointDistribution":
        """The same distributions, broadcast to a larger ``batch_shape``."""
        margins: list[Any] = [margin.expand(batch_shape) for margin in self._margins]
        return JointDistribution(margins, self._correlation, self.names, self.points, self._known)

    def __repr__(self) -> str:
        return f"JointDistribution(batch_shape={tuple(self.batch_shape)}, d={len(self._margins)})"

    def _joined(self, own: list[Tensor], ys: list[Outcome], seen: Tensor | None) -> Tensor:
        """The rows' log-likelihood, from each margin's ``own``."""
        cells = [Cell.holding(margin, y) for margin, y in zip(self._margins, ys, strict=True)]
        each = torch.stack(torch.broadcast_tensors(*own), -1)
        each = each if seen is None else each.masked_fill(~seen, 0)
        return each.sum(-1) + self._dependence(cells, seen, self.points)

    def _dependence(self, cells: list[Cell], seen: Tensor | None, points: int | None) -> Tensor:
        """What the copula adds to the margins' log probabilities of the cells."""
        known = len(self._known)
        shapes = [end.shape for cell in cells for end in cell[1:] if isinstance(end, Tensor)]
        shape = torch.broadcast_shapes(self.batch_shape, *shapes)
        if known and seen is not None:
            seen = torch.cat([seen.new_ones(*seen.shape[:-1], known), seen], -1)
        correlation = self._by_row(shape)
        with without_autocast(self.device):
            box = as_box(self._known + cells, seen, shape, correlation.dtype)
            total = log_dependence(box, correlation, points)
            if known:
                box = as_box(self._known, None, shape, correlation.dtype)
                total = total - log_dependence(box, correlation[:, :known, :known], points)
        return total.view(shape)

    def _by_row(self, shape: torch.Size) -> Tensor:
        size = self._correlation.shape[-1]
        return self._correlation.expand(*shape, size, size).reshape(-1, size, size)

    def _mixture(self) -> tuple[Tensor, Tensor, Tensor]:
        """The margins' scores as log weights (..., m), means (..., m, d) and a root (..., d, d)."""
        shape = self.batch_shape
        if not self._known:
            means = self._correlation.new_zeros(*shape, 1, len(self._margins))
            return means[..., 0], means, torch.linalg.cholesky_ex(self._correlation)[0]
        with without_autocast(self.device):
            box = as_box(self._known, None, shape, self._correlation.dtype)
            points = max(self.points or 0, _COMPONENTS[len(self._known) - box.exact > 1])
            found = others_given(box, self._by_row(shape), points)
        log_weights, means, root = (each.reshape((*shape, *each.shape[1:])) for each in found)
        return log_weights, means, root

    def _known_cell(self, column: int, value: Any) -> Cell:
        margin = self._margins[column]
        y = margin._observed(value)
        if not is_traced() and not (margin._log_prob(y) > -math.inf).all():
            raise ValueError(
                f"known: outcome {column if self.names is None else self.names[column]!r} is "
                "missing (NaN) in some row, or has a value that cannot occur. For a row that "
                "lacks it, pass Censored with both ends open."
            )
        return Cell.holding(margin, y)

    def _limits(self, values: Any, name: str, open_end: float) -> list[Tensor]:
        """One side of a box, on each margin's link scale."""
        size = len(self._margins)
        if isinstance(values, Mapping) or values is None:
            given = {position(key, self.names, size): v for key, v in (values or {}).items()}
            values = [given.get(column) for column in range(size)]
        limits = []
        for margin, each in zip(
            self._margins, as_columns(values, self.names, size, name), strict=True
        ):
            y = margin._plain(margin._read(open_end if each is None else each), "probability")
            limits.append(margin._standardised(y).masked_fill(y.isnan(), math.nan))
        return limits


def _where_seen(margin: LatentDistribution, y: Outcome, seen: Tensor) -> Outcome:
    """Masking only the result would leave NaN in the gradient, so the inputs are replaced."""
    low, high = ends(y)
    if isinstance(y, Censored):
        return Censored.unchecked(low.where(seen, -math.inf), high.where(seen, math.inf))
    median = margin._icdf(margin._constant(0.5)).detach()
    return y.where(seen, median.to(y.dtype))
