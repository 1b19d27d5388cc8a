"""Fit a batch of outcomes at a time, and alone any that a batch cannot settle."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchcpm.backend import spans
from torchcpm.inputs.arrays import require_length
from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import listed, warn
from torchcpm.io import columns as cols
from torchcpm.linear.design.parsing import parse_terms, split_random
from torchcpm.linear.design.sources import Source, from_arrays, from_table
from torchcpm.linear.design.whitening import DependentColumnsError
from torchcpm.linear.entry_points import choose_device, fit
from torchcpm.linear.fitted.faults import FEW_CLUSTERS, ConvergenceWarning
from torchcpm.linear.fitted.parts import Part
from torchcpm.linear.fitted.predictors import scaled
from torchcpm.linear.inference.hypotheses import term_columns
from torchcpm.linear.many.outcomes import Outcomes
from torchcpm.linear.many.result import ManyFits
from torchcpm.linear.solver.batch import (
    Batch,
    as_points,
    batch_size,
    find_cells,
    influences,
    map_points,
    solve_batch,
)
from torchcpm.linear.solver.problem import Point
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
    if (
        source.rows.clusters is not None
        and (count := int(source.rows.clusters.max()) + 1) < FEW_CLUSTERS
    ):
        warn(f"cluster: {count} clusters are too few, so the errors will be too small.")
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
        return outcomes, from_arrays({"X": X}, torch.arange(len(outcomes.low)), given, device)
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
        design, self.X, scaling = scaled(source, "location", False)
        if not design.names:
            raise ValueError("X has no columns. Pass the predictors whose effects you want.")
        self.part, self.rows, self.outcomes = Part.plain(design, scaling), source.rows, outcomes
        self.Z, self.link, self.tolerance = (
            scaling.apply(self.X.double()).T.contiguous(),
            link,
            tolerance,
        )
        self.robust, self.bounds = (
            robust or source.rows.clusters is not None,
            outcomes.bounds(bounds).to(self.Z.device),
        )
        self.cautions: dict[int, str] = {}
        m, p = len(outcomes.names), len(self.Z)
        self.beta, self.cov, self.loglik = (
            self.Z.new_full(s, torch.nan) for s in ((m, p), (m, p, p), (m,))
        )
        self.n, self.status = (
            torch.zeros_like(self.loglik, dtype=torch.int64),
            np.full(m, "ok", object),
        )

    def together(self, block: slice) -> list[int]:
        """Fit these outcomes, and list those that must be fitted alone."""
        low, high = self._ends(block)
        numbers, limits = (
            torch.arange(block.start, block.stop, device=low.device),
            self.bounds[:, block, None],
        )
        self.n[block] = (~low.isnan()).sum(1)
        cells = find_cells(
            *as_points(low, high, limits[0], limits[1], self.tolerance), self.tolerance
        )
        intervals = ((low < high) & low.isfinite() & high.isfinite()).any(1)
        infinite = ((low == high) & low.isinf()).any(1)
        # Bounds on rows that are already censored can bias a fit, which fit() warns of.
        twice = (low < high).any(1) & limits.isfinite().any(0)[:, 0]
        simple, varies = cells.simple & ~(intervals | infinite | twice), cells.sizes[:, 0] > 1
        if self.rows.clusters is not None:
            # fit() refuses or warns of an outcome that few clusters have.
            present = low.new_zeros(len(low), int(self.rows.clusters.max()) + 1)
            count = (present.index_add_(1, self.rows.clusters, (~low.isnan()).double()) > 0).sum(1)
            simple &= ~varies | (count >= min(FEW_CLUSTERS, present.shape[1]))
        self.status[numbers[simple & ~varies].tolist()] = "constant"
        self.status[numbers[self.n[block] == 0].tolist()] = "no rows"
        chosen, left = (simple & varies).nonzero()[:, 0], ~simple
        if len(chosen):
            order, first, last, count = (each[chosen] for each in cells[:4])
            weights, offset = (
                v if v is None else v[order] for v in (self.rows.weights, self.rows.offset)
            )
            offset = None if offset is None else offset - self.part.scaling.offset_centre
            Z = self.Z.gather(1, order.view(1, -1).expand(len(self.Z), -1)).view(-1, *order.shape)
            batch = Batch(Z, first, last, count, weights, offset)
            found = solve_batch(batch, self.link)
            left[chosen[~found.solved]] = True
            done = found.solved.nonzero()[:, 0]
            cov = torch.linalg.inv(found.schur[done])
            if self.robust and len(done):
                points = map_points(lambda each: each[done], found.point)
                cov = (
                    cov @ self._meat(batch.take(done), points, order[done], low[chosen[done]]) @ cov
                )
            own, whiten = numbers[chosen[done]], self.part.scaling.whiten
            self.beta[own], self.cov[own] = (
                found.point.gamma[done] @ whiten,
                whiten.T @ cov @ whiten,
            )
            self.loglik[own] = found.loglik[done]
        return [int(number) for number in numbers[left].tolist()]

    def alone(self, outcome: int) -> None:
        low, high = (end[0] for end in self._ends(slice(outcome, outcome + 1)))
        seen, rows = ~low.isnan(), self.rows
        if (low.isinf() & (low == high)).any():
            self.status[outcome] = "infinite values"
            return
        weights, offset, clusters = (
            v if v is None else v[seen] for v in (rows.weights, rows.offset, rows.clusters)
        )
        y, bounds = Censored(low[seen], high[seen]), self.bounds[:, outcome].tolist()
        options: dict[str, Any] = {"robust": self.robust, "tie_tolerance": self.tolerance}
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                own = fit(self.X[seen], y, self.link, bounds, weights, offset, clusters, **options)
        except ValueError as error:
            collinear = isinstance(error, DependentColumnsError)
            self.status[outcome] = (
                "collinear in its rows" if collinear else str(error).split(". ")[0]
            )
            return
        if own.converged:
            self.cautions |= {outcome: str(caught[0].message)} if caught else {}
            self.beta[outcome], self.cov[outcome], self.loglik[outcome] = (
                own.beta,
                own.cov,
                own.loglik,
            )
        else:
            separated = any(str(each.message).startswith("Separation") for each in caught)
            self.status[outcome] = "separated" if separated else "not converged"

    def _ends(self, block: slice) -> tuple[Tensor, Tensor]:
        """(outcomes, n), for the rows of the design."""
        assert isinstance(self.rows.y, Tensor)
        used, (_, low, high) = self.rows.y.to(self.outcomes.low.device), self.outcomes[:3]
        low, high = (end[used, block].T.to(self.Z).contiguous() for end in (low, high))
        # A row that is open on both sides is how Censored writes a missing one.
        missing = (low == -torch.inf) & (high == torch.inf)
        return low.masked_fill(missing, torch.nan), high.masked_fill(missing, torch.nan)

    def _meat(self, batch: Batch, points: Point, order: Tensor, low: Tensor) -> Tensor:
        scores, (weights, clusters) = (
            influences(batch, self.link, points),
            (batch.weights, self.rows.clusters),
        )
        if clusters is not None:
            totals = scores.new_zeros(*scores.shape[:2], int(clusters.max()) + 1)
            scores = totals.scatter_add_(2, clusters[order].expand_as(scores), scores)
        elif weights is not None:
            # Whole weights are copies, each of which is its own unit.
            whole = (weights - weights.round()).abs() <= 1e-12 * weights
            copied = (whole | low.gather(1, order).isnan()).all(1, True)
            scores = scores / torch.where(copied, weights.sqrt(), 1)
        return scores.transpose(0, 1) @ scores.permute(1, 2, 0)
