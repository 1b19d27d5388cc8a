"""Conditional quantiles, with intervals found by inverting the CDF's confidence band."""

from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.messages import listed, warn
from torchcpm.linear.fitted.covariance import Covariance
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.queries import Settings

METHODS = ("interpolated", "discrete")
# A level is coarse if its mass is this many standard errors of the CDF, or one and this share.
_COARSE_ERRORS = 3
_COARSE_MASS = 0.03


class Quantiles(NamedTuple):
    """Each (n, m). ``cell`` is the level in whose mass a quantile, or one of its limits, falls."""

    value: Tensor
    cell: Tensor


def quantile_table(
    model: Model, rows: Settings, q: Any, level: float | None, method: str | None
) -> pd.DataFrame:
    q = queries.probabilities(model, q)
    found = quantiles(model, rows, q, level, method)
    names = ("estimate", "lower", "upper")
    columns = {k: queries.shown(model, v.value) for k, v in zip(names, found, strict=False)}
    flags = {"censored": censored_cells(model)[found[0].cell]}
    return queries.long_table(rows.labels, {"q": q.cpu().numpy()}, {**columns, **flags})


def censored_cells(model: Model) -> Tensor:
    """Marks the levels (K,) whose mass the data place only within an interval."""
    levels = model.levels
    marks = torch.zeros_like(levels.values, dtype=torch.bool)
    if model.starts is not None:
        marks = model.starts != levels.values
    marks[0] |= levels.open_below
    marks[-1] |= levels.open_above
    return marks


def coarse_cells(model: Model) -> Tensor:
    """Marks the levels (K,) whose ties are so many that an interval could fall between two."""
    problem = model.problem
    counts = problem.copies * (problem.first == problem.last)
    ties = counts.new_zeros(problem.cells).scatter_add_(0, problem.first, counts)
    edges = pad(pad(problem.marginal_cdf(), (0, 1), value=1), (1, 0))
    mass, middle = edges.diff(), (edges[1:] + edges[:-1]) / 2
    error = (middle * (1 - middle) / problem.copies.sum()).sqrt()
    heavy = (mass > _COARSE_ERRORS * error) | ((mass > error) & (mass > _COARSE_MASS))
    return heavy & (ties > 2) & ~censored_cells(model)


def quantiles(
    model: Model, rows: Settings, q: Tensor, level: float | None, method: str | None
) -> list[Quantiles]:
    """The estimates and then, unless ``level`` is None, their lower and upper limits."""
    curve = _Curve(model, _is_discrete(model, method), censored_cells(model))
    shape = (len(rows.eta), len(q))
    eta, q = rows.eta[:, None].expand(shape).flatten(), q.expand(shape).flatten()
    cell = torch.searchsorted(model.cutpoints.values, eta + curve.target(q))
    found = [Quantiles(curve.at(cell, eta, q, 0.0, 0.0), cell)]
    if not curve.discrete:
        _warn_if_coarse(model, found[0])
    if level is not None:
        critical, covariance = queries.critical_value(level), model.covariance
        if covariance is None:
            found += [Quantiles(torch.full_like(eta, torch.nan), cell)] * 2
        else:
            band = _Band(curve, covariance, rows.z.repeat_interleave(shape[1], 0), eta, q, cell)
            found += [band.limit(critical), band.limit(-critical)]
    return [Quantiles(*(part.reshape(shape) for part in each)) for each in found]


def _warn_if_coarse(model: Model, found: Quantiles) -> None:
    # With a row to each level there are no ties, and no need to pass over the rows.
    if model.problem.weights is None and len(model.levels) == len(model.problem):
        return
    held = model.levels.values[found.cell]
    between = coarse_cells(model)[found.cell] & (found.value != held)
    if between.any():
        warn(
            f"The outcome has too many ties at {listed(held[between].unique().tolist(), 4)} for "
            "interpolated quantiles: they fall between the possible values, and their intervals "
            "may hold none. Pass method='discrete' (--method discrete on the command line)."
        )


def _is_discrete(model: Model, method: str | None) -> bool:
    categorical = model.sample.labels is not None
    if method not in (None, *METHODS) or (categorical and method == "interpolated"):
        raise ValueError(
            f"method is {method!r}. Use 'discrete' or, for a numeric outcome, 'interpolated'."
        )
    return categorical or method == "discrete"


class _Curve(NamedTuple):
    """The quantile function: a line through (0, v[1]), a knot at each F[j], and (1, v[K])."""

    model: Model
    discrete: bool
    censored: Tensor

    def target(self, q: Tensor) -> Tensor:
        # A CDF that equals q up to rounding has reached it.
        return self.model.link.icdf(q) - (1e-10 if self.discrete else 0.0)

    def at(
        self, cell: Tensor, eta: Tensor, q: Tensor, below: Tensor | float, above: Tensor | float
    ) -> Tensor:
        """The quantile within a cell, whose two edges are moved by ``below`` and ``above``."""
        if self.discrete:
            return self.model.levels.values[cell]
        edges, cdf = self.model.cutpoints.padded(), self.model.link.cdf
        start, end = cdf(edges[cell] + below - eta), cdf(edges[cell + 1] + above - eta)
        share = ((q - start) / (end - start)).nan_to_num(0).clamp(0, 1)
        left, right = self._knot(cell, eta), self._knot(cell + 1, eta)
        low, high = self._ends(cell)
        # A censored neighbour's ends are limits that the likelihood ignores, so they draw nothing.
        left = torch.where(self.censored[(cell - 1).clamp(min=0)], high, left)
        right = torch.where(self.censored[(cell + 1).clamp(max=len(edges) - 2)], high, right)
        # A censored cell's mass is known to lie within its own interval.
        return torch.where(self.censored[cell], low.lerp(high, share), left.lerp(right, share))

    def _knot(self, edge: Tensor, eta: Tensor) -> Tensor:
        alpha = self.model.cutpoints.values
        inner = alpha[(edge - 1).clamp(0, len(alpha) - 1)]
        first, own, last = (self.model.link.cdf(a - eta) for a in (alpha[0], inner, alpha[-1]))
        weight = ((own - first) / (last - first)).nan_to_num(0)
        below, above = (edge - 1).clamp(min=0), edge.clamp(max=len(alpha))
        return self._ends(below)[1].lerp(self._ends(above)[0], weight)

    def _ends(self, cell: Tensor) -> tuple[Tensor, Tensor]:
        """The interval that holds a cell's mass; for an open end, just its bound."""
        high, starts = self.model.levels.values[cell].double(), self.model.starts
        if starts is None:
            return high, high
        return torch.where(starts[cell].isfinite(), starts[cell].double(), high), high


class _Band(NamedTuple):
    """One entry for each pair of a row and a probability."""

    curve: _Curve
    covariance: Covariance
    z: Tensor
    eta: Tensor
    q: Tensor
    cell: Tensor

    def limit(self, critical: float) -> Quantiles:
        """Raising the CDF by a positive ``critical`` gives the lower limit."""
        cell, every = self._crossing(critical), slice(None)
        below, above = self._errors(every, torch.stack([cell - 1, cell], 1)).mul(critical).T
        limit = self.curve.at(cell, self.eta, self.q, below, above)
        model = self.curve.model
        if model.starts is None:
            return Quantiles(limit, cell)
        # A limit inside an interval's mass could be anywhere in it, so take the outer end.
        values = model.levels.values[cell]
        wide = model.starts[cell].isfinite() & (model.starts[cell] < values)
        outer = limit.minimum(model.starts[cell]) if critical > 0 else limit.maximum(values)
        return Quantiles(torch.where(wide, outer, limit), cell)

    def _crossing(self, critical: float) -> Tensor:
        """The cell nearest the estimate in which the band passes q, searching ever further."""
        alpha = self.curve.model.cutpoints.values
        target = self.eta + self.curve.target(self.q)
        downwards, found = critical > 0, self.cell.clone()
        pending = torch.arange(len(found), device=found.device)
        done, width = 0, 32
        while len(pending):
            steps = torch.arange(done, done + width, device=found.device)
            unresolved = []
            for block in bounded_blocks(len(pending), width * (self.z.shape[1] + 1), found.device):
                rows = pending[block]
                index = self.cell[rows, None] + (-1 - steps if downwards else steps)
                band = alpha[index.clamp(0, len(alpha) - 1)] + critical * self._errors(rows, index)
                stop = (band < target[rows, None]) == downwards
                stop |= (index < 0) | (index >= len(alpha))
                found[rows] = index.gather(1, stop.int().argmax(1, keepdim=True))[:, 0] + downwards
                unresolved.append(rows[~stop.any(1)])
            pending, done, width = torch.cat(unresolved), done + width, 2 * width
        return found

    def _errors(self, rows: Tensor | slice, index: Tensor) -> Tensor:
        covariance = self.covariance
        index = index.clamp(0, covariance.cross.shape[1] - 1)
        own, cross = covariance.variances(index), covariance.cross.T[index]
        return covariance.combine(own, cross, -self.z[rows, None]).sqrt()
