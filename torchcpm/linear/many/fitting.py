"""Make a batch of fits at a time, and alone any that a batch cannot settle."""

import math
import warnings
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcpm.linear.design import ColumnDesign
from torchcpm.linear.design.sources import Predictors, Source, from_arrays
from torchcpm.linear.design.survey import ReplicateWeights, relative_weights
from torchcpm.linear.design.whitening import DependentColumnsError
from torchcpm.linear.estimation.assembly import Options, estimate
from torchcpm.linear.estimation.cautions import cautions_of, separating_columns
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference.checks.hypotheses import term_columns
from torchcpm.linear.many.designs import sorted_designs, whitened
from torchcpm.linear.many.reading import Study
from torchcpm.linear.many.sandwiches import Sandwiches
from torchcpm.linear.parts.location_scale import Location, whitened_design
from torchcpm.linear.solver.batch import (
    Batch,
    BatchCells,
    as_points,
    batch_size,
    find_cells,
    influences,
    map_points,
    solve_batch,
)
from torchcpm.links import Link
from torchcpm.outcomes import Censored


class Fitter:
    """What the fits share, and their answers as they come in.

    A fit's own predictors come first among its coefficients, and then the shared ones.
    """

    def __init__(
        self, study: Study, bounds: Any, link: Link, tolerance: float, robust: bool
    ) -> None:
        self.outcomes, self.own, source, self.survey = study
        self.rows = source.rows
        design, self.X, scaling = whitened_design(source, "location", False)
        self.names = [*(self.own.names if self.own else ()), *design.names]
        if not self.names:
            raise ValueError("X has no columns. Pass the predictors whose effects you want.")
        if self.own and set(self.own.names) & set(design.names):
            raise ValueError("X has a column named 'candidate', which the scan needs. Rename it.")
        start = len(self.names) - len(design.names)
        shared = term_columns(Location.on_all_columns(0, design, scaling))
        self.terms = dict(self.own.terms if self.own else {})
        self.terms |= {term: [start + i for i in columns] for term, columns in shared.items()}
        self.offset = None if self.rows.offset is None else self.rows.offset - scaling.offset_centre
        self.sandwiches = Sandwiches.of(self.rows)
        self.bounds = self.outcomes.bounds(bounds).to(self.X.device)
        self.link = link
        self.tolerance = tolerance
        self.robust = robust or self.sandwiches.units.clusters is not None
        m, p = len(self.outcomes.names), len(self.names)
        self.batch_size = batch_size(len(self.X), p, self.X.device)
        self.beta = self.bounds.new_full((m, p), torch.nan)
        self.cov = self.bounds.new_full((m, p, p), torch.nan)
        self.loglik = self.bounds.new_full((m,), torch.nan)
        self.df = self.bounds.new_full((m,), math.inf if self.survey is None else torch.nan)
        self.cluster_counts = torch.full_like(self.loglik, math.inf)
        self.n = torch.zeros_like(self.loglik, dtype=torch.int64)
        self.status = np.full(m, "ok", object)
        self.thin = torch.zeros_like(self.beta, dtype=torch.bool)
        self.incomplete = torch.zeros_like(self.loglik, dtype=torch.bool)
        self.cautions: dict[int, str] = {}

    def together(self, block: slice) -> list[int]:
        """Make these fits, and list those that must be made alone."""
        low, high, own = self._read(block)
        present = ~low.isnan()
        numbers = torch.arange(block.start, block.stop, device=low.device)
        limits = self.bounds[:, block, None]
        self.n[block] = present.sum(1)
        cells = find_cells(
            *as_points(low, high, limits[0], limits[1], self.tolerance), self.tolerance
        )
        intervals = ((low < high) & low.isfinite() & high.isfinite()).any(1)
        infinite = ((low == high) & low.isinf()).any(1)
        # Bounds on rows that are already censored can bias a fit, which fit() warns of.
        twice = (low < high).any(1) & limits.isfinite().any(0)[:, 0]
        simple, varies = cells.simple & ~(intervals | infinite | twice), cells.sizes[:, 0] > 1
        if isinstance(self.rows.survey, ReplicateWeights):
            simple &= ~varies
        elif self.robust:
            simple &= ~varies | self.sandwiches.have_enough_units(present)
        self.status[numbers[simple & ~varies].tolist()] = "constant"
        self.status[numbers[self.n[block] == 0].tolist()] = "no rows"
        chosen, left = (simple & varies).nonzero()[:, 0], ~simple
        if len(chosen):
            cells = BatchCells(*(each[chosen] for each in cells))
            own = own if own is None or len(chosen) == len(own) else own[chosen]
            left[chosen] = ~self._solved(numbers[chosen], cells, present[chosen], own)
        return list(numbers[left].tolist())

    def _solved(
        self, numbers: Tensor, cells: BatchCells, present: Tensor, own: Tensor | None
    ) -> Tensor:
        """Fit a batch, keep its answers, and mark the fits that it settled."""
        order = cells.order
        weights = None if self.rows.weights is None else self.rows.weights[order]
        X = sorted_designs(own, self.X, order)
        Z, whiten = whitened(X, present.gather(1, order), weights)
        batch = Batch(
            Z=Z.transpose(0, 1),
            first=cells.first,
            last=cells.last,
            cells=cells.sizes,
            weights=weights,
            offset=None if self.offset is None else self.offset[order],
        )
        found = solve_batch(batch, self.link)
        done = found.solved.nonzero()[:, 0]
        numbers, point = numbers[done], map_points(itemgetter(done), found.point)
        order, present, whiten, loglik = (
            order[done],
            present[done],
            whiten[done],
            found.loglik[done],
        )
        cov = torch.linalg.inv(found.schur[done])
        if self.robust and len(done):
            scores = influences(batch.take(done), self.link, point)
            cov = cov @ self.sandwiches.meat(scores, order, present) @ cov
            self.thin[numbers] = self.sandwiches.are_thin(Z[done], whiten, order, present)
            self.df[numbers] = self.sandwiches.df(present)
            self.cluster_counts[numbers] = self.sandwiches.counts(present).double()
        if self.survey is not None and self.rows.weights is not None:
            # Each fit's sampling weights have a mean of 1 over its own rows.
            loglik *= present.sum(1) / (present * self.rows.weights).sum(1)
        self.beta[numbers] = (point.gamma[:, None] @ whiten)[:, 0]
        self.cov[numbers] = whiten.mT @ cov @ whiten
        self.loglik[numbers] = loglik
        return found.solved

    def alone(self, number: int) -> None:
        low, high, own = self._read(slice(number, number + 1))
        seen = ~low[0].isnan()
        X = (self.X if own is None else torch.cat([own[0], self.X], 1))[seen]
        if (low.isinf() & (low == high)).any() or X.isinf().any():
            self.status[number] = "infinite values"
            return
        options = Options(
            link=self.link,
            bounds=self.bounds[:, number].tolist(),
            robust=self.robust,
            tie_tolerance=self.tolerance,
        )
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                source = self._source(X, Censored(low[0, seen], high[0, seen]), seen)
                model = estimate(source, options)
        except DependentColumnsError as error:
            constant = own is not None and not error.columns
            self.status[number] = "constant predictor" if constant else "collinear in its rows"
        except ValueError as error:
            self.status[number] = str(error).split(". ")[0]
        else:
            self._keep(number, model, [str(each.message) for each in caught])

    def _source(self, X: Tensor, y: Censored, seen: Tensor) -> Source:
        """Of one fit, which has the rows that are marked as ``seen``."""
        rows = self.rows
        by_row = {"weights": rows.weights, "offset": rows.offset, "cluster": rows.clusters}
        given = {name: values[seen] for name, values in by_row.items() if values is not None}
        own = from_arrays({}, y, given, X.device).rows
        if self.survey is not None:
            used = np.zeros(len(self.outcomes.low), dtype=bool)
            used[self._row_numbers[seen].cpu().numpy()] = True
            weights = None if own.weights is None else relative_weights(own.weights)
            own = replace(own, weights=weights, survey=self.survey.design(used, X.device))
        return Source({"location": Predictors(ColumnDesign(self.names, named=False), X)}, own)

    def _keep(self, number: int, model: Model, warned: list[str]) -> None:
        if not model.converged:
            self.status[number] = "separated" if separating_columns(model) else "not converged"
            return
        self.beta[number] = model.beta
        self.cov[number] = model.beta_covariance
        self.loglik[number] = model.maximum.solution.loglik
        self.df[number] = model.df
        self.cluster_counts[number] = model.uncertainty.cluster_count or math.inf
        if cautions := warned + cautions_of(model):
            self.cautions[number] = cautions[0]

    @property
    def _row_numbers(self) -> Tensor:
        """Of the rows that the shared design kept, among those given."""
        assert isinstance(self.rows.y, Tensor)
        return self.rows.y

    def _read(self, block: slice) -> tuple[Tensor, Tensor, Tensor | None]:
        """The outcomes' two ends (fits, n), NaN where a row is left out; and the own columns."""
        low, high, device = self.outcomes.low, self.outcomes.high, self.X.device
        used = self._row_numbers.to(low.device)
        low, high = (end[used, block].T.to(device, torch.float64) for end in (low, high))
        # A row that is open on both sides is how Censored writes a missing one.
        missing = low.isnan() | ((low == -torch.inf) & (high == torch.inf))
        own = None if self.own is None else self.own.read(block, used, device)
        if own is not None and own.sum().isnan():
            gaps = own.isnan().any(2)
            self.incomplete[block] = (gaps & ~missing).any(1)
            missing = missing | gaps
        low, high = (end.masked_fill(missing, torch.nan).contiguous() for end in (low, high))
        return low, high, own
