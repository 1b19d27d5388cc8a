"""Conditional quantiles, with intervals found by inverting the CDF's confidence band."""

from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.messages import listed, warn
from torchcpm.linear import intervals
from torchcpm.linear.fitted.baselines import Baseline
from torchcpm.linear.fitted.covariance import Covariance
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.answers import Columns, by_stratum
from torchcpm.linear.inference.curves import EVERY, Curves
from torchcpm.linear.inference.queries import Settings
from torchcpm.linear.solver.problem import Problem

METHODS = ("interpolated", "discrete")
# A level is coarse if its mass is this many standard errors of the CDF, or one and this share.
_COARSE_ERRORS = 3
_COARSE_MASS = 0.03
# The band may turn back within this many levels of an end.
_ROUGH_ENDS, _JUMPS = 64, 3


def quantile_table(
    model: Model, rows: Settings, q: Any, level: float | None, method: str | None
) -> pd.DataFrame:
    q = queries.probabilities(model, q)
    found = quantiles(model, rows, q, level, method)
    columns: dict[str, Any] = {
        k: queries.shown(model, found[k]) for k in ("estimate", "lower", "upper") if k in found
    }
    return queries.long_table(
        rows.labels, {"q": q.cpu().numpy()}, {**columns, "censored": found["censored"]}
    )


def quantiles(
    model: Model,
    rows: Settings,
    q: Tensor,
    level: float | None,
    method: str | None,
    paired: bool = False,
) -> Columns:
    """Each (n, m): the ``estimate``, any limits, and marks of the cells in which those fall.

    ``paired`` adds what the correlation of two quantiles needs.
    """
    discrete, covariance = is_discrete(model, method), model.covariance
    coarse = coarse_cells(model) if paired or not discrete else None

    def answer(curves: Curves) -> Columns:
        curve = QuantileCurve(
            curves, discrete, censored_cells(model, curves.baseline), q.expand(len(curves), -1)
        )
        cell = curves.cell_of(curve.target)
        found = {"estimate": curve.at(cell, 0.0, 0.0), "censored": curve.censored[cell]}
        if coarse is not None:
            found["coarse"] = coarse[curves.baseline.first + cell] & ~found["censored"]
            found["held"] = curves.levels.values[cell]
        for name, side in {"lower": 1, "upper": -1}.items() if level is not None else ():
            found[name], end = torch.full_like(curve.q, torch.nan), cell
            if covariance is not None and level is not None:
                found[name], end = _Band(curve, covariance, cell).limit(
                    side * intervals.critical_value(level, model.df)
                )
            is_open = curves.levels.open_below if side > 0 else curves.levels.open_above
            found[f"{name} open"] = (end == (0 if side > 0 else len(curves.alpha))) & is_open
        if paired:
            moves = curves.linearised(cell.clamp(max=len(curves.alpha) - 1))
            found.update(cutpoint=moves.cutpoint, direction=moves.direction())
        return found

    found = by_stratum(model, rows, answer)
    if not discrete and coarse is not None:
        warn_if_coarse(found["held"][found["coarse"] & (found["estimate"] != found["held"])], model)
    return found


def censored_cells(model: Model, baseline: Baseline) -> Tensor:
    """Marks the levels (K,) whose mass the data place only within an interval."""
    levels, starts, _ = baseline
    marks = (
        torch.zeros_like(levels.values, dtype=torch.bool)
        if starts is None
        else starts != levels.values
    )
    marks[0] |= levels.open_below
    marks[-1] |= levels.open_above
    if model.bin_means is not None:
        # An end bin has no outer edge, unless it is one tied value.
        ends, means = [0, -1], model.bin_means[baseline.first :][: len(levels)]
        marks[ends] |= ~torch.isclose(means[ends], levels.values[ends].double(), 1e-6, 0)
    return marks


def coarse_cells(model: Model) -> Tensor:
    """Marks the levels whose ties are so many that an interval could fall between two."""
    return coarse_in(model.problem) if model.digest is None else model.digest.coarse


def coarse_in(problem: Problem) -> Tensor:
    if problem.weights is None and problem.cells == len(problem):
        return problem.first.new_zeros(problem.cells, dtype=torch.bool)
    segments, empty = problem.segments, problem.Z.new_zeros(problem.cells)
    ties = empty.scatter_add(0, problem.first, problem.copies * (problem.first == problem.last))
    rows = empty.scatter_add(0, segments.owner[problem.first], problem.copies)[segments.owner]
    cdf = problem.marginal_cdf()
    low, high = (
        pad(cdf, (1, 0)).masked_fill(segments.bottoms, 0),
        pad(cdf, (0, 1)).masked_fill(segments.tops, 1),
    )
    mass, middle = high - low, (high + low) / 2
    error = (middle * (1 - middle) / rows).sqrt()
    return ((mass > _COARSE_ERRORS * error) | ((mass > error) & (mass > _COARSE_MASS))) & (ties > 2)


def warn_if_coarse(levels: Tensor, model: Model) -> None:
    # Between a bin's edges there were outcomes, so interpolating is right.
    if len(levels) and model.bin_means is None:
        warn(
            f"The outcome has too many ties at {listed(levels.unique().tolist(), 4)} for "
            "interpolated quantiles: they fall between the possible values, and their intervals "
            "may hold none. Pass method='discrete' (--method discrete on the command line)."
        )


def is_discrete(model: Model, method: str | None) -> bool:
    categorical = model.sample.labels is not None
    if method not in (None, *METHODS) or (categorical and method == "interpolated"):
        raise ValueError(
            f"method is {method!r}. Use 'discrete' or, for a numeric outcome, 'interpolated'."
        )
    return categorical or method == "discrete"


class QuantileCurve(NamedTuple):
    """The quantile function: a line through (0, v[1]), a knot at each F[j], and (1, v[K])."""

    curves: Curves
    discrete: bool
    censored: Tensor
    q: Tensor

    @property
    def target(self) -> Tensor:
        # A CDF that equals q up to rounding has reached it.
        return self.curves.model.link.icdf(self.q) - (1e-10 if self.discrete else 0.0)

    def at(self, cell: Tensor, below: Tensor | float, above: Tensor | float) -> Tensor:
        """The quantile within a cell, whose two edges are moved by ``below`` and ``above``."""
        curves, cdf = self.curves, self.curves.model.link.cdf
        if self.discrete:
            values = curves.levels.values[cell]
            return values if curves.model.strata is None else values.double()
        start, end = cdf(curves.edges(cell) + below), cdf(curves.edges(cell + 1) + above)
        share = ((self.q - start) / (end - start)).nan_to_num(0).clamp(0, 1)
        low, high = self._ends(cell)
        # A censored neighbour's ends are limits that the likelihood ignores, so they draw nothing.
        apart = self.censored if curves.model.bin_means is None else torch.zeros_like(self.censored)
        left = torch.where(apart[(cell - 1).clamp(min=0)], high, self._knot(cell))
        right = torch.where(
            apart[(cell + 1).clamp(max=len(curves.alpha))], high, self._knot(cell + 1)
        )
        # A censored cell's mass is known to lie within its own interval.
        return torch.where(apart[cell], low.lerp(high, share), left.lerp(right, share))

    def outermost(self, limit: Tensor, cell: Tensor, lower: bool) -> Tensor:
        """A limit inside an interval's mass could be anywhere in it, so it moves to the end."""
        starts, values = self.curves.baseline.starts, self.curves.levels.values[cell]
        if starts is None:
            return limit
        wide = starts[cell].isfinite() & (starts[cell] < values)
        return torch.where(
            wide, limit.minimum(starts[cell]) if lower else limit.maximum(values), limit
        )

    def _knot(self, edge: Tensor) -> Tensor:
        curves, count = self.curves, len(self.curves.alpha)
        below, above = self._ends((edge - 1).clamp(min=0))[1], self._ends(edge.clamp(max=count))[0]
        if curves.model.bin_means is not None:
            return below
        places = (
            edge.new_zeros(1, 1),
            (edge - 1).clamp(0, count - 1),
            edge.new_full((1, 1), count - 1),
        )
        first, own, last = (curves.model.link.cdf(curves.index(j)) for j in places)
        return below.lerp(above, ((own - first) / (last - first)).nan_to_num(0))

    def _ends(self, cell: Tensor) -> tuple[Tensor, Tensor]:
        """The interval that holds a cell's mass; for an open end, just its bound."""
        high, starts = self.curves.levels.values[cell].double(), self.curves.baseline.starts
        if starts is None:
            return high, high
        return torch.where(starts[cell].isfinite(), starts[cell].double(), high), high


class _Band(NamedTuple):
    curve: QuantileCurve
    covariance: Covariance
    cell: Tensor

    def limit(self, critical: float) -> tuple[Tensor, Tensor]:
        """The limit and its cell. Raising the CDF by a positive ``critical`` gives the lower."""
        cell = self._crossing(critical)
        below, above = (critical * self._errors(EVERY, j) for j in (cell - 1, cell))
        return self.curve.outermost(self.curve.at(cell, below, above), cell, critical > 0), cell

    def _jump(self, critical: float) -> tuple[Tensor, Tensor]:
        """The crossings, and marks of those that are sure, at a cost that K does not affect.

        Away from the ends the error changes far more slowly than the index. So the band rises
        throughout, and looking up where the present error would put the crossing converges fast.
        """
        curves, target, cell = self.curve.curves, self.curve.target, self.cell
        for _ in range(_JUMPS):
            cell = curves.cell_of(target - critical * self._errors(EVERY, cell))
        last = len(curves.alpha) - 1
        below, above = (
            curves.index(j.clamp(0, last)) + critical * self._errors(EVERY, j)
            for j in (cell - 1, cell)
        )
        inside = (cell.minimum(self.cell) > _ROUGH_ENDS) & (
            cell.maximum(self.cell) < last - _ROUGH_ENDS
        )
        crosses = (below < target) & (above >= target) & ((self.cell - cell) * critical >= 0)
        # A miss is by a cell or two, so the search goes on from just short of it.
        near = (cell + (2 if critical > 0 else -2)).clamp(
            cell.minimum(self.cell), cell.maximum(self.cell)
        )
        short = (
            curves.index(near.clamp(0, last)) + critical * self._errors(EVERY, near) - target
        ) * critical > 0
        return torch.where(
            inside & crosses, cell, torch.where(inside & short, near, self.cell)
        ), inside & crosses

    def _crossing(self, critical: float) -> Tensor:
        """The cell nearest the estimate in which the band passes q, searching ever further."""
        curves, start, target = self.curve.curves, self.cell.flatten(), self.curve.target.flatten()
        count, downwards, found = len(curves.alpha), critical > 0, start.clone()
        pending = torch.arange(len(found), device=found.device)
        if (
            count > 4 * _ROUGH_ENDS
            and not curves.model.problem.shapes
            and self.covariance.has_all_variances
        ):
            found, settled = (each.flatten() for each in self._jump(critical))
            pending, start = pending[~settled], found.clone()
        done, width = 0, min(32, count + 1)
        while len(pending):
            steps = torch.arange(done, done + width, device=found.device)
            unresolved = []
            for block in bounded_blocks(
                len(pending), width * (len(curves.model.gamma) + 1), found.device
            ):
                own = pending[block]
                rows, j = (
                    own // self.cell.shape[1],
                    start[own, None] + (-1 - steps if downwards else steps),
                )
                band = curves.index(j.clamp(0, count - 1), rows) + critical * self._errors(rows, j)
                stop = ((band < target[own, None]) == downwards) | (j < 0) | (j >= count)
                found[own] = j.gather(1, stop.int().argmax(1, keepdim=True))[:, 0] + downwards
                unresolved.append(own[~stop.any(1)])
            pending, done, width = torch.cat(unresolved), done + width, 2 * width
        return found.view_as(self.cell)

    def _errors(self, rows: Tensor | slice, j: Tensor) -> Tensor:
        curves = self.curve.curves
        return (
            curves.linearised(j.clamp(0, len(curves.alpha) - 1), rows)
            .variance(self.covariance)
            .sqrt()
        )
