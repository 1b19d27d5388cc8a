"""A distribution over ordered categories, on the categories' own scale."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torchcpm.distributions.base import OneOf, OutcomeDistribution, nan_where_invalid
from torchcpm.inputs.messages import listed
from torchcpm.likelihood import pick
from torchcpm.outcomes import Censored, Outcome, as_outcome, ends, names_categories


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

    def __init__(self, codes: OutcomeDistribution, categories: list[Any]) -> None:
        import pandas as pd

        super().__init__(
            codes.batch_shape, codes.dtype, codes.value_dtype, codes.device, codes.compute_dtype
        )
        self.codes, self.categories = codes, list(categories)
        self.labels = [str(category) for category in categories]
        numbers = pd.to_numeric(pd.Series(self.labels), errors="coerce").to_numpy(dtype=float)
        numeric = np.isfinite(numbers).all() and len(set(numbers)) == len(numbers)
        self._values = self._constant(numbers.tolist() if numeric else list(range(len(numbers))))
        self._ascending = not numeric or bool((np.diff(numbers) > 0).all())
        # Numbers that run against the categories' order are only names for their positions.
        self._places = (
            self._values if self._ascending else self._constant(list(range(len(numbers))))
        )
        cuts = self._constant([k + 0.5 for k in range(len(numbers) - 1)])
        below, above = codes._tails(cuts.view(-1, *[1] * len(self.batch_shape)))
        self._below = pad(pad(below.movedim(0, -1), (1, 0)), (0, 1), value=1)
        self._above = pad(pad(above.movedim(0, -1), (1, 0), value=1), (0, 1))

    @property
    def support(self) -> constraints.Constraint:
        return OneOf(self._values)

    def _expanded(self, batch_shape: Any) -> "CategoryDistribution":
        return CategoryDistribution(self.codes.expand(batch_shape), self.categories)

    def _on_own_scale(self, value: Any) -> Outcome:
        y = super()._on_own_scale(value).to(self.device)
        if names_categories(value):
            codes = self._plain(y, "a category")
            place = pick(self._places, codes.nan_to_num(0).long())
            return place.masked_fill(codes.isnan(), torch.nan)
        if self._ascending:
            return y
        numbers = self._plain(as_outcome(value, "value", None, self.compute_dtype), "this order")
        matches = numbers.to(self.device)[..., None].float() == self._values.float()
        if not matches.any(-1).all():
            raise ValueError(
                f"value is not a category of the outcome. Use {listed(self.categories)}."
            )
        return matches.int().argmax(-1)

    def _on_outcome_scale(self, values: Tensor) -> Tensor:
        return (values if self._ascending else self._values[values.long()]).to(self.value_dtype)

    def _count(self, y: Tensor, right: bool = True) -> Tensor:
        """How many categories are at or below y, or with ``right`` false, strictly below."""
        dtype = torch.float32 if y.dtype == torch.float32 else self.compute_dtype
        return torch.searchsorted(self._places.to(dtype), y.to(dtype).contiguous(), right=right)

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

    def _icdf(self, q: Tensor) -> Tensor:
        below, above = self._below[..., 1:].to(self.dtype), self._above[..., 1:]
        q = q.to(self.dtype)[..., None]
        short = torch.where(q < 1, (below < q) | (below == 0), above > 0)
        return pick(self._places, short.sum(-1))

    def _breakpoints(self) -> Tensor:
        return self._places

    def _moment(self, power: int, about: Tensor | None = None) -> Tensor:
        values = self._values if about is None else self._values - about[..., None]
        return (self._log_probs().exp() * values**power).sum(-1)
