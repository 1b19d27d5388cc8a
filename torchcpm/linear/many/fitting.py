"""Fit a batch of outcomes at a time, and alone any that a batch cannot settle."""

import warnings
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchcpm.backend import spans
from torchcpm.inputs.arrays import require_length
from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.io import columns as cols
from torchcpm.linear.api import choose_device
from torchcpm.linear.design import ColumnDesign
from torchcpm.linear.design.parsing import parse_terms, split_random
from torchcpm.linear.design.sources import Source, from_arrays, from_table
from torchcpm.linear.design.whitening import DependentColumnsError
from torchcpm.linear.estimation.assembly import Options, estimate
from torchcpm.linear.estimation.cautions import ConvergenceWarning, cautions_of, separating_columns
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference.checks.hypotheses import term_columns
from torchcpm.linear.many.outcomes import Outcomes
from torchcpm.linear.many.result import ManyFits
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
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.uncertainty.few_units import are_thin
from torchcpm.linear.uncertainty.kinds import FEW_CLUSTERS
from torchcpm.linear.uncertainty.sandwich import Units
from torchcpm.links import Link, get_link
from torchcpm.outcomes import TIE_TOLERANCE, Censored, as_tolerance

# Stands in for the outcome while the design is read, and tells which rows that kept.
_ROW = "torchcpm_row"


def fit_many(
    X: Any,
    Y: Any,
    link: str | Link = "logit",
    bounds: Any = None,
    weights: Any = None,
    offset: Any = None,
    cluster: Any = None,
    device: torch.device | str | None = None,
    *,
    data: Any = None,
    robust: bool = False,
    tie_tolerance: float = TIE_TOLERANCE,
    progress: bool = False,
    context: Mapping[str, Any] | None = None,
) -> ManyFits:
    """Fit one design to each of m outcomes. Each answer is :func:`fit`'s on the rows that it has.

    Args:
        X: (n, p) predictors; or a formula's right-hand side, such as ``"age + sex"``.
        Y: (n, m) array, table or ``Censored``, with NaN for a missing value; or with ``data``,
            the names of its outcome columns.
        bounds: (L, U). Each is None, one number, (m,) limits with NaN for none, or a mapping
            from outcomes' names to limits.
        data: The table that a formula reads. The other arguments are :func:`fit_formula`'s.

    Example:
        >>> many = torchcpm.fit_many("age + sex", ["mercury", "bmi"], data=data)
        >>> many.coef_table()[["outcome", "name"]].iloc[-1].tolist()
        ['bmi', 'sex[T.male]']
    """
    given = {"weights": weights, "offset": offset, "cluster": cluster}
    given = {name: value for name, value in given.items() if value is not None}
    outcomes, source = _read(
        X, Y, data, given, dict(context or {}), choose_device(device, X, Y), robust
    )
    fits = _Fitter(source, outcomes, bounds, get_link(link), as_tolerance(tie_tolerance), robust)
    size = batch_size(len(fits.X), fits.X.shape[1], fits.X.device)
    with tqdm(
        total=len(outcomes.names), desc="Fitting", unit=" outcomes", disable=not progress
    ) as bar:
        for block in spans(len(outcomes.names), size):
            for outcome in fits.together(block):
                fits.alone(outcome)
            bar.update(block.stop - block.start)
    status = pd.Series(
        fits.status, pd.Index(outcomes.names, name="outcome", tupleize_cols=False), name="status"
    )
    if fits.cautions:
        names = listed((outcomes.names[i] for i in fits.cautions), 5)
        warn(f"The fits of {names} gave warnings. The first: {next(iter(fits.cautions.values()))}")
    if len(failed := status[status != "ok"]):
        warn(
            f"{len(failed):,} of {len(status):,} outcomes have no fit, so their numbers are NaN: "
            f"{listed(failed.index, 5)}. The result's status says why.",
            ConvergenceWarning,
        )
    if fits.units.clusters is not None and fits.units.size < FEW_CLUSTERS:
        warn(f"cluster: {fits.units.size} clusters are too few, so the errors will be too small.")
    elif (thin := fits.thin & fits.loglik.isfinite()[:, None]).any():
        names = listed(fits.part.names[i] for i in thin.any(0).nonzero()[:, 0].tolist())
        affected = [outcomes.names[i] for i in thin.any(1).nonzero()[:, 0].tolist()]
        warn(
            f"Too few {'rows' if fits.units.clusters is None else 'clusters'} inform {names}, in "
            f"{counted(len(affected), 'outcome')} ({listed(affected, 3)}). Those robust errors "
            "will be too small, and their tests too liberal. Merge rare categories, tame "
            "outliers, or rely on model-based errors."
        )
    estimates = fits.beta, fits.cov, fits.loglik, fits.n
    return ManyFits(
        fits.part.names, term_columns(fits.part), status, estimates, source.rows.dropped
    )


def _read(
    X: Any,
    Y: Any,
    data: Any,
    given: dict[str, Any],
    context: dict[str, Any],
    device: torch.device,
    robust: bool,
) -> tuple[Outcomes, Source]:
    if isinstance(X, str) == (data is None):
        raise ValueError("Pass X as a matrix alone, or as terms such as 'age + sex' with data=.")
    if data is None:
        cols.shared_index(X=X, Y=Y)
        X = as_pandas(X)
        outcomes = Outcomes.read(Y)
        if X is not None and np.ndim(X) and not isinstance(X, Mapping):
            require_length(len(outcomes.low), "Y", len(X))
        return outcomes, from_arrays(
            {"X": X}, torch.arange(len(outcomes.low), device=device), given, device
        )
    data = cols.as_frame(data, "data")
    if isinstance(Y, list | tuple | pd.Index) and all(isinstance(name, str) for name in Y):
        cols.require_columns(data, Y, "data")
        Y = data[list(Y)]
    cols.shared_index(data=data, Y=Y)
    outcomes, names = Outcomes.read(Y), [name for name in data.columns if isinstance(name, str)]
    require_length(len(outcomes.low), "Y", len(data))
    if split_random(f"{_ROW} ~ {X.strip().removeprefix('~')}", names)[1]:
        raise ValueError("fit_many does not fit random effects. Use cluster=, or fit_formula.")
    formula = f"{_ROW} ~ {parse_terms(X, 'X', names).text}"
    numbered = pd.concat([data, pd.Series(np.arange(len(data)), data.index, name=_ROW)], axis=1)
    return outcomes, from_table(formula, {}, numbered, given, context, device, robust)


class _Fitter:
    """The shared design, and the answers as they come in."""

    def __init__(
        self,
        source: Source,
        outcomes: Outcomes,
        bounds: Any,
        link: Link,
        tolerance: float,
        robust: bool,
    ) -> None:
        design, self.X, scaling = whitened_design(source, "location", False)
        if not design.names:
            raise ValueError("X has no columns. Pass the predictors whose effects you want.")
        self.part = Location.on_all_columns(0, design, scaling)
        self.Z = scaling.apply(self.X.double()).T.contiguous()
        self.rows = source.rows
        self.units = Units.of(len(self.X), source.rows.clusters)
        self.outcomes = outcomes
        self.bounds = outcomes.bounds(bounds).to(self.Z.device)
        self.link = link
        self.tolerance = tolerance
        self.robust = robust or source.rows.clusters is not None
        m, p = len(outcomes.names), len(self.Z)
        self.beta = self.Z.new_full((m, p), torch.nan)
        self.cov = self.Z.new_full((m, p, p), torch.nan)
        self.loglik = self.Z.new_full((m,), torch.nan)
        self.n = torch.zeros_like(self.loglik, dtype=torch.int64)
        self.status = np.full(m, "ok", object)
        self.thin = torch.zeros_like(self.beta, dtype=torch.bool)
        self.cautions: dict[int, str] = {}

    def together(self, block: slice) -> list[int]:
        """Fit these outcomes, and list those that must be fitted alone."""
        low, high = self._ends(block)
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
        if self.units.clusters is not None:
            # fit() refuses or warns of an outcome that few clusters have.
            count = (self.units.total(present.double()) > 0).sum(1)
            simple &= ~varies | (count >= min(FEW_CLUSTERS, self.units.size))
        self.status[numbers[simple & ~varies].tolist()] = "constant"
        self.status[numbers[self.n[block] == 0].tolist()] = "no rows"
        chosen, left = (simple & varies).nonzero()[:, 0], ~simple
        if len(chosen):
            own = BatchCells(*(each[chosen] for each in cells))
            left[chosen] = ~self._solved(numbers[chosen], own, present[chosen])
        return list(numbers[left].tolist())

    def _solved(self, numbers: Tensor, cells: BatchCells, present: Tensor) -> Tensor:
        """Fit a batch, keep its answers, and mark the outcomes that it settled."""
        rows, order, scaling = self.rows, cells.order, self.part.scaling
        batch = Batch(
            Z=self.Z.gather(1, order.view(1, -1).expand(len(self.Z), -1)).view(-1, *order.shape),
            first=cells.first,
            last=cells.last,
            cells=cells.sizes,
            weights=None if rows.weights is None else rows.weights[order],
            offset=None if rows.offset is None else rows.offset[order] - scaling.offset_centre,
        )
        found = solve_batch(batch, self.link)
        done = found.solved.nonzero()[:, 0]
        numbers, point = numbers[done], map_points(itemgetter(done), found.point)
        cov = torch.linalg.inv(found.schur[done])
        if self.robust and len(done):
            cov = cov @ self._meat(batch.take(done), point, order[done], present[done]) @ cov
            self.thin[numbers] = self._are_thin(present[done])
        self.beta[numbers] = point.gamma @ scaling.whiten
        self.cov[numbers] = scaling.whiten.T @ cov @ scaling.whiten
        self.loglik[numbers] = found.loglik[done]
        return found.solved

    def _are_thin(self, present: Tensor) -> Tensor:
        """(outcomes, p), judged on the rows that each outcome has."""
        nowhere = self.Z.new_zeros(len(self.X), dtype=torch.int64)
        rows = Problem(self.link, self.Z, nowhere, nowhere, 1, self.rows.weights)
        scaling, weights = self.part.scaling, (present * rows.row_weights)[:, None]
        centred = self.Z - (self.Z * weights).sum(2, True) / weights.sum(2, True)
        gram = (centred * weights) @ centred.mT
        leverage = scaling.whiten.T @ torch.linalg.solve_ex(gram, centred).result
        leverage = (leverage * present[:, None] * self.units.multiplier(rows)).square_()
        return are_thin(leverage, self.units, rows.copies, scaling.column_directions(), self.Z)

    def alone(self, outcome: int) -> None:
        low, high = (end[0] for end in self._ends(slice(outcome, outcome + 1)))
        seen, rows = ~low.isnan(), self.rows
        if (low.isinf() & (low == high)).any():
            self.status[outcome] = "infinite values"
            return
        by_row = {"weights": rows.weights, "offset": rows.offset, "cluster": rows.clusters}
        given = {name: values[seen] for name, values in by_row.items() if values is not None}
        options = Options(
            link=self.link,
            bounds=self.bounds[:, outcome].tolist(),
            robust=self.robust,
            tie_tolerance=self.tolerance,
        )
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                source = from_arrays(
                    {"X": self.X[seen]}, Censored(low[seen], high[seen]), given, low.device
                )
                design = ColumnDesign(self.part.names, named=False)
                source.predictors["location"] = source.predictors["location"]._replace(
                    design=design
                )
                model = estimate(source, options)
        except DependentColumnsError:
            self.status[outcome] = "collinear in its rows"
        except ValueError as error:
            self.status[outcome] = str(error).split(". ")[0]
        else:
            self._keep(outcome, model, [str(each.message) for each in caught])

    def _keep(self, outcome: int, model: Model, warned: list[str]) -> None:
        if not model.converged:
            self.status[outcome] = "separated" if separating_columns(model) else "not converged"
            return
        self.beta[outcome] = model.beta
        self.cov[outcome] = model.beta_covariance
        self.loglik[outcome] = model.maximum.solution.loglik
        if cautions := warned + cautions_of(model):
            self.cautions[outcome] = cautions[0]

    def _ends(self, block: slice) -> tuple[Tensor, Tensor]:
        """(outcomes, n), for the rows of the design."""
        assert isinstance(self.rows.y, Tensor)
        low, high = self.outcomes.low, self.outcomes.high
        used = self.rows.y.to(low.device)
        low, high = (end[used, block].T.to(self.Z).contiguous() for end in (low, high))
        # A row that is open on both sides is how Censored writes a missing one.
        missing = (low == -torch.inf) & (high == torch.inf)
        return low.masked_fill(missing, torch.nan), high.masked_fill(missing, torch.nan)

    def _meat(self, batch: Batch, point: Point, order: Tensor, present: Tensor) -> Tensor:
        """The sum of the independent units' scores' outer products, (outcomes, p, p)."""
        scores, weights = influences(batch, self.link, point), batch.weights
        if self.units.clusters is not None:
            scores = self.units._replace(clusters=self.units.clusters[order]).total(scores)
        elif weights is not None:
            # Whole weights are copies, each of which is its own unit.
            whole = (weights - weights.round()).abs() <= 1e-12 * weights
            copied = (whole | ~present.gather(1, order)).all(1, True)
            scores = scores / torch.where(copied, weights.sqrt(), 1)
        return scores.transpose(0, 1) @ scores.permute(1, 2, 0)
