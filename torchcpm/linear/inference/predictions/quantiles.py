"""Conditional quantiles, with intervals found by inverting the CDF's confidence band."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.messages import listed, warn
from torchcpm.linear import intervals
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.gradient import Gradient
from torchcpm.linear.index import EVERY, Index, Rows
from torchcpm.linear.inference.estimates import long_table, read_probabilities
from torchcpm.linear.inference.new_rows import NewRows, answer_by_stratum

METHODS = ("interpolated", "discrete")
# The band may turn back within this many levels of an end.
_ROUGH_ENDS = 64
_JUMPS = 3


class Limit(NamedTuple):
    """A confidence limit, and marks of where it lies in a censored end, so could be beyond."""

    value: Tensor
    is_open: Tensor


class Quantiles(NamedTuple):
    """Each is (n, m).

    Attributes:
        level: That of the cell in which the estimate lies.
        censored, heavy: Mark the cells that are no one value, and those that are a heavy tie.
        gradient: That of the CDF at the estimate, up to a factor.
    """

    estimate: Tensor
    level: Tensor
    censored: Tensor
    heavy: Tensor
    lower: Limit | None = None
    upper: Limit | None = None
    gradient: Gradient | None = None

    def columns(self, model: Model) -> dict[str, Any]:
        found = {"estimate": self.estimate}
        if self.lower is not None and self.upper is not None:
            found |= {"lower": self.lower.value, "upper": self.upper.value}
        return {k: model.baselines.shown(v) for k, v in found.items()} | {"censored": self.censored}

    def warn_of_ties(self) -> None:
        between = self.heavy & ~self.censored & (self.estimate != self.level)
        if between.any():
            warn(
                "The outcome has too many ties at "
                f"{listed(self.level[between].unique().tolist(), 4)} for interpolated quantiles: "
                "they fall between the possible values, and their intervals may hold none. Pass "
                "method='discrete' (--method discrete on the command line)."
            )


@dataclass(frozen=True)
class Band:
    """An estimated index and its confidence band, from which quantiles are read.

    Attributes:
        heavy: (K,) marks the levels that are a heavy tie.
        margin: Half the band's width, at some cutpoints of some rows; None for no band.
        is_cheap: Whether the margin is as cheap at any cutpoint as at a neighbour of the last.
    """

    index: Index
    heavy: Tensor
    margin: Callable[[Tensor, Rows], Tensor] | None
    is_cheap: bool = False

    @classmethod
    def of_rows(cls, model: Model, index: Index, level: float | None) -> "Band":
        heavy = model.heavy_ties[index.baseline.cells]
        if level is None:
            return cls(index, heavy, None)
        critical, covariance = intervals.critical_value(level, model.df), model.uncertainty.joint

        def margin(j: Tensor, rows: Rows) -> Tensor:
            return critical * covariance.variance(index.gradient(j, rows)).sqrt()

        is_long = len(index.alpha) > 4 * _ROUGH_ENDS and index.shares_cutpoints
        return cls(index, heavy, margin, is_long and covariance.has_all_variances)

    def inverted(self, model: Model, q: Tensor, method: str | None) -> Quantiles:
        """Each limit is where an edge of the band passes q."""
        curve = QuantileCurve.of(model, self.index, q, method)
        cell = self.index.cell_of(curve.target)
        found = curve.quantiles(cell, self.heavy)
        if self.margin is None:
            return found
        if not model.converged:
            return found._replace(lower=curve.unknown_limit(cell), upper=curve.unknown_limit(cell))
        width = len(model.maximum.gamma) + 1
        lower, upper = (_Edge(self, curve, cell, side, width).limit() for side in (1, -1))
        return found._replace(lower=lower, upper=upper)

    def by_woodruff(self, model: Model, q: Tensor, method: str | None) -> Quantiles:
        """The band's width at each estimate stands for its width everywhere."""
        assert self.margin is not None
        index, curve = self.index, QuantileCurve.of(model, self.index, q, method)
        cell = index.cell_of(curve.target)
        found = curve.quantiles(cell, self.heavy)
        if not model.converged:
            return found._replace(lower=curve.unknown_limit(cell), upper=curve.unknown_limit(cell))
        down, up = (self.margin(index.nearest_cutpoint(edge), EVERY) for edge in (cell, cell + 1))
        return found._replace(
            lower=curve.limit(index.cell_of(curve.target - down), down, down, lower=True),
            upper=curve.limit(index.cell_of(curve.target + up), -up, -up, lower=False),
        )


def quantile_table(
    model: Model, rows: NewRows, q: Any, level: float | None, method: str | None
) -> pd.DataFrame:
    q = read_probabilities(q, model.device)
    found = quantiles(model, rows, q, level, method)
    return long_table(rows.labels, {"q": q.cpu().numpy()}, found.columns(model))


def quantiles(
    model: Model,
    rows: NewRows,
    q: Tensor,
    level: float | None,
    method: str | None,
    with_gradient: bool = False,
) -> Quantiles:
    def answer(index: Index) -> Quantiles:
        found = Band.of_rows(model, index, level).inverted(model, q, method)
        if with_gradient:
            cell = index.cell_of(QuantileCurve.of(model, index, q, method).target)
            gradient = index.gradient(index.nearest_cutpoint(cell + 1))
            found = found._replace(gradient=gradient.expanded())
        return found

    found = answer_by_stratum(model, rows, answer)
    found.warn_of_ties()
    return found


@dataclass(frozen=True)
class QuantileCurve:
    """The quantile function: a line through (0, v[1]), a knot at each F[j], and (1, v[K]).

    Attributes:
        values: The levels (K,).
        censored: Marks the levels (K,) that are not one tied value.
    """

    index: Index
    q: Tensor
    values: Tensor
    discrete: bool
    censored: Tensor

    @classmethod
    def of(cls, model: Model, index: Index, q: Tensor, method: str | None) -> "QuantileCurve":
        categorical = model.baselines.categories is not None
        if method not in (None, *METHODS) or (categorical and method == "interpolated"):
            raise ValueError(
                f"method is {method!r}. Use 'discrete' or, for a numeric outcome, 'interpolated'."
            )
        levels = index.baseline.levels.values
        # Integers have no NaN for the rows whose distribution is not identified.
        levels = levels if model.baselines.are_all_identified else levels.double()
        return cls(
            index=index,
            q=q.expand(len(index), -1),
            values=levels,
            discrete=categorical or method == "discrete",
            censored=index.baseline.censored,
        )

    @property
    def target(self) -> Tensor:
        # A CDF that equals q up to rounding has reached it.
        return self.index.link.icdf(self.q) - (1e-10 if self.discrete else 0.0)

    def quantiles(self, cell: Tensor, heavy: Tensor) -> Quantiles:
        """The estimates, which lie in these cells. ``heavy`` (K,) marks the heavy ties."""
        return Quantiles(
            estimate=self._at(cell, 0.0, 0.0),
            level=self.values[cell],
            censored=self.censored[cell],
            heavy=heavy[cell],
        )

    def limit(self, cell: Tensor, below: Tensor, above: Tensor, lower: bool) -> Limit:
        """Where the CDF, with its cell's two edges moved by ``below`` and ``above``, passes q.

        A limit inside an interval's mass could be anywhere in it, so it moves to the end.
        """
        baseline, value = self.index.baseline, self._at(cell, below, above)
        if baseline.starts is not None or baseline.bins is not None:
            low, high = (each[cell] for each in baseline.intervals)
            value = torch.where(
                low < high, value.minimum(low) if lower else value.maximum(high), value
            )
        if lower:
            return Limit(value, (cell == 0) & baseline.levels.open_below)
        return Limit(value, (cell == len(baseline) - 1) & baseline.levels.open_above)

    def unknown_limit(self, cell: Tensor) -> Limit:
        return Limit(torch.full_like(self.q, torch.nan), torch.zeros_like(cell, dtype=torch.bool))

    def _at(self, cell: Tensor, below: Tensor | float, above: Tensor | float) -> Tensor:
        if self.discrete:
            return self.values[cell]
        index, baseline, cdf = self.index, self.index.baseline, self.index.link.cdf
        start, end = cdf(index.at_edges(cell) + below), cdf(index.at_edges(cell + 1) + above)
        share = ((self.q - start) / (end - start)).nan_to_num(0).clamp(0, 1)
        if baseline.bins is not None:
            return baseline.bins.value_at(cell, share)
        low, high = (each[cell] for each in baseline.intervals)
        # A censored neighbour's ends are limits that the likelihood ignores, so they draw nothing.
        left = torch.where(self.censored[(cell - 1).clamp(min=0)], high, self._knot(cell))
        after = (cell + 1).clamp(max=len(baseline) - 1)
        right = torch.where(self.censored[after], high, self._knot(cell + 1))
        # A censored cell's mass is known to lie within its own interval.
        return torch.where(self.censored[cell], low.lerp(high, share), left.lerp(right, share))

    def _knot(self, edge: Tensor) -> Tensor:
        """(1 - w) v[j] + w v[j + 1], where w = (F[j] - F[1]) / (F[K - 1] - F[1])."""
        index, count = self.index, len(self.index.alpha)
        lows, highs = index.baseline.intervals
        places = (
            edge.new_zeros(1, 1),
            index.nearest_cutpoint(edge),
            edge.new_full((1, 1), count - 1),
        )
        first, own, last = (index.link.cdf(index.at(j)) for j in places)
        weight = ((own - first) / (last - first)).nan_to_num(0)
        return highs[(edge - 1).clamp(min=0)].lerp(lows[edge.clamp(max=count)], weight)


class _Edge(NamedTuple):
    """The index plus (``side`` 1) or minus its margin, about estimates in the cells ``cell``.

    ``width`` is the memory that the margin at one cutpoint takes.
    """

    band: Band
    curve: QuantileCurve
    cell: Tensor
    side: int
    width: int

    def limit(self) -> Limit:
        """Raising the CDF gives the lower limit."""
        cell = self._crossing()
        return self.curve.limit(cell, self._move(cell - 1), self._move(cell), self.side > 0)

    def _move(self, j: Tensor, rows: Rows = EVERY) -> Tensor:
        assert self.band.margin is not None
        return self.side * self.band.margin(self.curve.index.nearest_cutpoint(j + 1), rows)

    def _height(self, j: Tensor, rows: Rows = EVERY) -> Tensor:
        index = self.curve.index
        return index.at(index.nearest_cutpoint(j + 1), rows) + self._move(j, rows)

    def _jump(self) -> tuple[Tensor, Tensor]:
        """The crossings, and marks of those that are sure, at a cost that K does not affect.

        Away from the ends the error changes far more slowly than the index. So the band rises
        throughout, and looking up where the present error would put the crossing converges fast.
        """
        index, target, cell = self.curve.index, self.curve.target, self.cell
        for _ in range(_JUMPS):
            cell = index.cell_of(target - self._move(cell))
        low, high = cell.minimum(self.cell), cell.maximum(self.cell)
        inside = (low > _ROUGH_ENDS) & (high < len(index.alpha) - 1 - _ROUGH_ENDS)
        below, above = (self._height(j) for j in (cell - 1, cell))
        sure = inside & (below < target) & (above >= target) & ((self.cell - cell) * self.side >= 0)
        # A miss is by a cell or two, so the search goes on from just short of it.
        near = (cell + (2 if self.side > 0 else -2)).clamp(low, high)
        short = (self._height(near) - target) * self.side > 0
        return torch.where(sure, cell, torch.where(inside & short, near, self.cell)), sure

    def _crossing(self) -> Tensor:
        """The cell nearest the estimate in which the band passes q, searching ever further."""
        index, target = self.curve.index, self.curve.target.flatten()
        count, downwards = len(index.alpha), self.side > 0
        found = self.cell.flatten().clone()
        pending = torch.arange(len(found), device=found.device)
        if self.band.is_cheap:
            found, sure = (each.flatten() for each in self._jump())
            pending = pending[~sure]
        start = found.clone()
        done, width = 0, min(32, count + 1)
        while len(pending):
            steps = torch.arange(done, done + width, device=found.device)
            unresolved = []
            for block in bounded_blocks(len(pending), width * self.width, found.device):
                own = pending[block]
                j = start[own, None] + (-1 - steps if downwards else steps)
                band = self._height(j, own // self.cell.shape[1])
                stop = ((band < target[own, None]) == downwards) | (j < 0) | (j >= count)
                found[own] = j.gather(1, stop.int().argmax(1, keepdim=True))[:, 0] + downwards
                unresolved.append(own[~stop.any(1)])
            pending = torch.cat(unresolved)
            done, width = done + width, 2 * width
        return found.view_as(self.cell)
