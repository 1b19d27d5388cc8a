"""A distribution over ordered categories, on the categories' own scale."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torchcpm.backend import is_traced, without_autocast
from torchcpm.distributions.base import OneOf, OutcomeDistribution, nan_where_invalid
from torchcpm.elementary import count_below
from torchcpm.inputs.messages import listed
from torchcpm.inputs.precision import FLOAT32_ROUNDING, aligned, was_float32
from torchcpm.likelihood import pick
from torchcpm.links import Link
from torchcpm.outcomes import Censored, Outcome, as_outcome, ends, names_categories
from torchcpm.outcomes.levels import past_ties, survive_float32


class CategoryDistribution(OutcomeDistribution):
    """What the estimators and ``TabularCPM`` predict for ordered categories.

    If the categories are numbers, such as ratings 1 to 5, every argument and result is one of
    those. Otherwise an argument is a label or its position, and a result is a position.

    Args:
        codes: A head's distribution of the positions. A density is rounded to the nearest.
        categories: All K of them, in order.

    Example:
        >>> codes = torchcpm.CPMHead.from_outcomes([0, 1, 1, 2])(torch.zeros(1))
        >>> dist = torchcpm.CategoryDistribution(codes, [1, 2, 5])
        >>> dist.icdf(0.9).item(), dist.cdf(2).item()
        (5.0, 0.75)
    """

    is_discrete = True
    _tolerance = 0.0
    _match_float32 = False

    def __init__(self, codes: OutcomeDistribution, categories: list[Any]) -> None:
        super().__init__(
            codes.batch_shape, codes.dtype, codes.value_dtype, codes.device, codes.compute_dtype
        )
        self.codes = codes
        self.categories = list(categories)
        self.labels = [str(category) for category in categories]
        numbers = _as_numbers(self.labels)
        self._values = self._exactly(numbers)
        self.huge = not self._values.is_floating_point()
        self._ascending = all(a < b for a, b in pairwise(numbers))
        # Numbers that run against the categories' order are only names for their positions.
        positions = torch.arange(len(numbers), dtype=self.compute_dtype, device=self.device)
        self._places = self._values if self._ascending else positions
        on_host = torch.tensor(numbers, dtype=self.compute_dtype, device="cpu")
        self._tolerance = FLOAT32_ROUNDING if not is_traced() and was_float32(on_host) else 0.0
        self._match_float32 = not is_traced() and survive_float32(on_host.sort().values)
        cuts = (positions[1:] - 0.5).view(-1, *[1] * len(self.batch_shape))
        with without_autocast(self.device):
            below, above = codes._tails(cuts)
        self._below = pad(pad(below.movedim(0, -1), (1, 0)), (0, 1), value=1)
        self._above = pad(pad(above.movedim(0, -1), (1, 0), value=1), (0, 1))

    @property
    def link(self) -> Link:  # type: ignore[override]
        return self.codes.link

    @property
    def support(self) -> constraints.Constraint:
        return OneOf(self._values)

    def _exactly(self, numbers: list[Any]) -> Tensor:
        """Whole numbers that a float would round stay integers."""
        whole = all(isinstance(number, int) for number in numbers)
        largest = max(map(abs, numbers))
        if whole and largest > 2 / torch.finfo(self.value_dtype).eps:
            return torch.tensor(numbers, dtype=torch.int64, device=self.device)
        return self._constant(numbers)

    def _expanded(self, batch_shape: Any) -> "CategoryDistribution":
        return CategoryDistribution(self.codes.expand(batch_shape), self.categories)

    def _on_own_scale(self, value: Any) -> Outcome:
        y = super()._on_own_scale(value).to(self.device)
        if names_categories(value):
            codes = self._plain(y, "a category")
            place = pick(self._places, codes.nan_to_num(0).long())
            missing = codes.is_floating_point()
            return torch.where(codes.isnan(), torch.nan, place) if missing else place
        if self._ascending:
            return y
        numbers = self._plain(as_outcome(value, "value", None, self.compute_dtype), "this order")
        known, numbers = aligned(self._values, numbers.to(self.device)[..., None])
        matches = (self._nudged(numbers, -1) <= known) & (known <= self._nudged(numbers, 1))
        if not is_traced() and not matches.any(-1).all():
            raise ValueError(
                f"value is not a category of the outcome. Use {listed(self.categories)}."
            )
        return matches.int().argmax(-1)

    def _on_outcome_scale(self, values: Tensor) -> Tensor:
        return super()._on_outcome_scale(values if self._ascending else self._values[values.long()])

    def _count(self, y: Tensor, right: bool = True) -> Tensor:
        """How many categories are at or below y, or with ``right`` false, strictly below."""
        places, y = aligned(self._places, y)
        y = self._nudged(y, 1 if right else -1)
        return count_below(places, y, right)

    def _nudged(self, y: Tensor, direction: int) -> Tensor:
        return past_ties(y, direction, self._tolerance, self._match_float32)

    def _span(self, y: Outcome) -> tuple[Tensor, Tensor]:
        low, high = ends(y)
        first = self._count(low, right=False)
        if isinstance(y, Censored):
            first = torch.where(low == high, first, self._count(low))
        return first, self._count(high)

    def _log_prob(self, y: Outcome) -> Tensor:
        low, high = self._span(y)
        below = pick(self._below, high) - pick(self._below, low)
        above = pick(self._above, low) - pick(self._above, high)
        # Subtract in the tail that has not rounded to one.
        mass = torch.where(pick(self._below, low) < 0.5, below, above)
        empty = mass <= 0
        return nan_where_invalid(mass.masked_fill(empty, 1).log().masked_fill(empty, -torch.inf), y)

    def _probability_range(self, y: Outcome) -> tuple[Tensor, Tensor]:
        low, high = self._span(y)
        return pick(self._below, low), pick(self._below, high)

    def _cdf(self, y: Tensor) -> Tensor:
        return pick(self._below, self._count(y))

    def _log_sf(self, y: Tensor) -> Tensor:
        return pick(self._above, self._count(y)).log()

    def _log_tails(self, y: Tensor, strict: bool = False) -> tuple[Tensor, Tensor]:
        return self._log_tails_after(self._count(y, right=not strict))

    def _log_range(self, y: Outcome) -> tuple[Tensor, ...]:
        low, high = self._span(y)
        return *self._log_tails_after(low), *self._log_tails_after(high)

    def _log_tails_after(self, count: Tensor) -> tuple[Tensor, Tensor]:
        """The log mass of the first ``count`` categories, and that of the others."""
        below, above = self.codes._log_tails(count.to(self.compute_dtype) - 0.5)
        none, every = count == 0, count == len(self.categories)
        return (
            below.masked_fill(every, 0).masked_fill(none, -torch.inf),
            above.masked_fill(none, 0).masked_fill(every, -torch.inf),
        )

    def _icdf(self, q: Tensor) -> Tensor:
        below, above = self._below[..., 1:].to(self.dtype), self._above[..., 1:]
        q = q.to(self.dtype)[..., None]
        short = torch.where(q < 1, (below < q) | (below == 0), above > 0)
        return pick(self._places, short.sum(-1))

    def _level_values(self) -> Tensor:
        return self._places

    def _breakpoints(self) -> Tensor:
        return self._places.to(self.compute_dtype)

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        values = self._values.to(self.compute_dtype)
        values = values if about is None else values - about[..., None]
        return (self._log_probs().exp() * values**power).sum(-1)


def _as_numbers(labels: list[str]) -> list[Any]:
    """The labels as numbers if all are distinct ones, and otherwise their positions."""
    numbers = [_as_number(label) for label in labels]
    numeric = all(map(math.isfinite, numbers)) and len(set(numbers)) == len(numbers)
    return numbers if numeric else list(range(len(labels)))


def _as_number(label: str) -> float:
    # Python would read "1_2" as 12.
    if "_" in label or not label.isascii():
        return math.nan
    try:
        whole = label.strip().lstrip("+-").isdigit() and abs(int(label)) < 2**63
        return int(label) if whole else float(label)
    except ValueError:
        return math.nan
