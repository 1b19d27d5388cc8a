"""A fit's performance: corrected for optimism by Efron's bootstrap, or measured on other data."""

import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm.auto import tqdm

from torchcpm.backend import canonical_order, sketch, spans
from torchcpm.inputs.messages import warn
from torchcpm.io import columns as cols
from torchcpm.linear.design import FormulaDesign
from torchcpm.linear.design.rows import Rows, assemble
from torchcpm.linear.estimation.row_cells import sort_rows, with_settled_cells
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference.checks.performance import INDICES, ScoredRows, Scorer
from torchcpm.linear.inference.comparisons.population import Population
from torchcpm.linear.inference.new_rows import read_offsets
from torchcpm.linear.intervals import critical_value
from torchcpm.linear.parts.part import Parts, Request
from torchcpm.linear.solver.batch import batch_size, solve_all
from torchcpm.linear.solver.maximise import Maximum, solve
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.problem import Problem
from torchcpm.linear.uncertainty.resampling import comparable, outermost, resampled, reweighted
from torchcpm.outcomes import Censored, label_codes

_CURVE_POINTS = 25


class Bootstrap(NamedTuple):
    replicates: int
    seed: int
    progress: bool


class Resample(NamedTuple):
    """The resampled rows to fit, and the same as ``weights`` (n,) of the original ones."""

    problem: Problem
    weights: Tensor


def validate(model: Model, at: Any, level: float, bootstrap: Bootstrap) -> pd.DataFrame:
    """The corrected index errs as the resamples' optimism varies, which gives its interval."""
    critical = critical_value(level, model.df)
    rows = _fitted_rows(model)
    scorer, problem, whole = Scorer(model, rows, at), rows.full_problem, model.maximum

    def own_slope(fitted: Problem, estimates: Maximum) -> float:
        return _slope(solve(rows.recalibrated(fitted, estimates.gamma))) if model.ridge else 1.0

    null = solve(rows.null(problem)).loglik
    weights, training, test = problem.row_weights, [], []
    apparent = scorer.indices(
        whole, weights, whole.solution.loglik, null, own_slope(problem, whole)
    )
    for refits in _refits(model, rows, bootstrap):
        nulls = solve_all([rows.null(sample.problem) for sample, _ in refits])
        tests = solve_all([rows.recalibrated(problem, own.gamma) for _, own in refits])
        for (sample, own), empty, tested in zip(refits, nulls, tests, strict=True):
            slope = own_slope(sample.problem, own)
            training.append(
                scorer.indices(own, sample.weights, own.solution.loglik, empty.loglik, slope)
            )
            test.append(scorer.indices(own, weights, tested.loglik, null, _slope(tested)))
    trained, tried = (pd.DataFrame(each, columns=list(INDICES)) for each in (training, test))
    optimism = trained - tried
    columns = {
        "apparent": apparent,
        "training": trained.mean(),
        "test": tried.mean(),
        "optimism": optimism.mean(),
        "corrected": apparent - optimism.mean(),
        "replicates": optimism.count(),
    }
    return _table(columns, columns["corrected"], critical * optimism.std(), scorer)


def validate_outside(
    model: Model, rows: ScoredRows, at: Any, level: float, bootstrap: Bootstrap
) -> pd.DataFrame:
    """The fit is held fixed, and the bootstrap gives the error of having sampled these rows."""
    _require_predictors(model)
    critical, scorer = critical_value(level), Scorer(model, rows, at)

    def scored(samples: list[Resample]) -> list[list[float]]:
        nulls = solve_all([rows.null(each.problem) for each in samples])
        tests = solve_all(
            [rows.recalibrated(each.problem, model.maximum.gamma) for each in samples]
        )
        return [
            scorer.indices(model.maximum, each.weights, tested.loglik, empty.loglik, _slope(tested))
            for each, empty, tested in zip(samples, nulls, tests, strict=True)
        ]

    (whole,) = scored([Resample(rows.problem, rows.problem.row_weights)])
    lines = [line for samples in _resamples(rows, bootstrap) for line in scored(samples)]
    spread = pd.DataFrame(lines, columns=list(INDICES))
    estimate = pd.Series(whole, list(INDICES))
    columns = {"estimate": estimate, "se": spread.std(), "replicates": spread.count()}
    return _table(columns, estimate, critical * spread.std(), scorer)


def _table(
    columns: dict[str, Any], centre: pd.Series, reach: pd.Series, scorer: Scorer
) -> pd.DataFrame:
    least, greatest = (
        pd.Series(each, list(INDICES)) for each in zip(*INDICES.values(), strict=True)
    )
    limits = {
        "lower": (centre - reach).clip(lower=least),
        "upper": (centre + reach).clip(upper=greatest),
    }
    table = pd.DataFrame(columns | limits).rename_axis("index")
    table.attrs["at"] = scorer.at
    return table


def calibration(model: Model, at: Any, bootstrap: Bootstrap) -> pd.DataFrame:
    """Observed against predicted P(Y > at), before and after the correction."""
    rows = _fitted_rows(model)
    scorer, weights = Scorer(model, rows, at), model.problem.row_weights
    odds = scorer.exceedance(model.maximum).logit(1e-12).sort().values
    low, high = (float(odds[round(share * (len(odds) - 1))]) for share in (0.02, 0.98))
    grid = torch.linspace(low, high, _CURVE_POINTS, dtype=odds.dtype, device=odds.device)
    width = max(0.4 * (high - low) * len(odds) ** -0.2, 1e-6)
    predicted, gap = scorer.miscalibration(model.maximum, weights, grid, width)
    optimism = [
        scorer.miscalibration(own, sample.weights, grid, width)[1]
        - scorer.miscalibration(own, weights, grid, width)[1]
        for refits in _refits(model, rows, bootstrap)
        for sample, own in refits
    ]
    corrected = (predicted + gap - torch.stack(optimism).nanmean(0)).clamp(0, 1)
    columns = {"predicted": predicted, "apparent": predicted + gap, "corrected": corrected}
    table = pd.DataFrame({name: each.cpu().numpy() for name, each in columns.items()})
    table.attrs["at"] = scorer.at
    return table


def _fitted_rows(model: Model) -> ScoredRows:
    model.require("validate()")
    _require_predictors(model)
    return ScoredRows(
        full_problem=model.maximum.full_problem,
        problem=model.problem,
        parts=model.parts,
        baselines=model.baselines,
        strata=list(range(len(model.baselines))),
        units=next(iter(outermost(model.uncertainty.sampled_groups)), None),
    )


def _require_predictors(model: Model) -> None:
    if not len(model.beta):
        raise ValueError("validate() needs a fit with predictors in its formula or X. Add some.")


def _slope(recalibrated: Solution) -> float:
    return float(recalibrated.point.gamma[0]) if recalibrated.converged else math.nan


def _refits(
    model: Model, rows: ScoredRows, bootstrap: Bootstrap
) -> Iterator[list[tuple[Resample, Maximum]]]:
    """Batches of the resamples that have a finite fit, with that fit on the model's own cells."""
    failed = 0
    for samples in _resamples(rows, bootstrap):
        solutions = solve_all([each.problem for each in samples])
        refits = [comparable(each, model.maximum.solution) for each in solutions]
        failed += refits.count(None)
        pairs = zip(samples, refits, strict=True)
        yield [
            (each, Maximum(model.problem, own._replace(kept=None))) for each, own in pairs if own
        ]
    if failed == bootstrap.replicates:
        raise ValueError("No resample could be fitted. Merge rare categories, or pass ridge=.")
    if failed:
        warn(
            f"{failed:,} of {bootstrap.replicates:,} resamples had no finite fit and were left "
            "out, so the optimism is understated. Merge rare categories, or pass ridge=."
        )


def _resamples(rows: ScoredRows, bootstrap: Bootstrap) -> Iterator[list[Resample]]:
    """Batches of draws of the units, or else of the rows and the copies that they stand for."""
    replicates, problem = bootstrap.replicates, rows.problem
    if not (isinstance(replicates, numbers.Integral) and replicates > 0):
        raise ValueError(f"replicates is {replicates!r}. Use a whole number, such as 200.")
    # Tied rows are put in an order of their own, so that the data's order changes nothing.
    predictors = torch.cat([part.predictors_in(problem) for part in rows.parts.fixed])
    keys = sketch(predictors.T).round(decimals=8), problem.last, problem.first
    order = canonical_order(problem.offset, problem.weights, *keys).numpy()
    if rows.units is None:
        units, copies = np.arange(len(order)), problem.copies.cpu().numpy()[order]
    else:
        units = pd.factorize(rows.units.cpu().numpy()[order])[0]
        copies = np.ones(units.max() + 1)
    units, random = units[order.argsort()], np.random.default_rng(bootstrap.seed)

    def draw() -> Resample:
        drawn = random.multinomial(round(copies.sum()), copies / copies.sum()) / copies
        counts = torch.from_numpy(drawn[units]).to(problem.Z.device)
        sample = resampled(rows.full_problem, counts, rows.units)
        return Resample(sample, reweighted(problem, counts).row_weights)

    size = batch_size(len(problem), sum(problem.sizes), problem.Z.device)
    style = {"desc": "Validating", "unit": " refits", "delay": 1}
    with tqdm(total=replicates, disable=not bootstrap.progress, **style) as bar:
        for block in spans(replicates, size):
            yield [draw() for _ in range(block.start, block.stop)]
            bar.update(block.stop - block.start)


def outside_rows(model: Model, data: Any, y: Any, columns: Mapping[str, Any]) -> ScoredRows:
    population = Population.read(model, data, columns)
    table, arguments = population.table, dict(population.arguments)
    new = population.rows(None, "data")
    offset = read_offsets(model, table, arguments.pop("offset", None), len(table), "data")
    cols.shared_index(data=data, y=y)
    given = {"weights": population.weights, "offset": offset - model.offset_centre}
    given |= {} if new.strata is None else {"strata": new.strata}
    rows = assemble(_outcome(model, table, y), "y", given, None, model.device)
    baselines, tolerance = model.baselines, model.baselines.levels.tolerance
    # Shapes are known only at the fit's own cutpoints, as is everything in a binned fit.
    on_own_levels = bool(model.problem.shapes) or baselines.bins is not None
    if on_own_levels:
        problem, own, order, _ = sort_rows(_as_cells(model, rows), model.link, (None, None), 0.0)
    else:
        problem, own, order, _ = sort_rows(rows, model.link, baselines.levels.bounds, tolerance)
    order = order if rows.used is None else rows.used.nonzero()[:, 0][order]
    strata, parts = rows.strata_labels or [0], model.parts
    if on_own_levels:
        problem, own = with_settled_cells(problem, own)
        cells = own.levels.values.long()
        parts = Parts(tuple(part.at_edges(pad(cells[:-1] + 1, (1, 1))) for part in parts))
        tops = [baselines.strata[number] for number in strata]
        marked = (
            each._replace(open_above=top.open_above and int(cells[each.stop - 1]) == top.stop - 1)
            for each, top in zip(own.strata, tops, strict=True)
        )
        own = replace(own, levels=baselines.levels.subset(cells), strata=tuple(marked))
    request = Request(table, arguments, "data", model.device)
    for part in parts:
        problem = part.added_to(problem, part.taken(part.read_for_refit(request), order))
    return ScoredRows(
        full_problem=problem,
        problem=problem,
        parts=parts,
        baselines=own,
        strata=strata,
        units=population.clusters[0][order] if population.clusters else None,
    )


def _outcome(model: Model, table: Any, y: Any) -> Any:
    if y is None:
        design = model.parts.location.design
        if not isinstance(design, FormulaDesign):
            raise ValueError("validate(data=) needs the rows' outcomes. Pass them as y=.")
        y = design.outcome(table)
    categories = model.baselines.categories
    if categories is not None and not isinstance(y, Censored | Tensor):
        return label_codes(y, categories, "y")
    return y


def _as_cells(model: Model, rows: Rows) -> Rows:
    """With each outcome as the number of the fit's level that holds it, or a range of those."""
    numbers = torch.tensor(rows.strata_labels or [0], device=model.device)
    strata = numbers[0].expand(len(rows.y)) if rows.strata is None else numbers[rows.strata]
    first, last = strata.new_empty(2, len(strata))
    for number in numbers.tolist():
        baseline, own = model.baselines[number], strata == number
        low, high = baseline.levels.cells_of(rows.y[own])
        first[own], last[own] = (
            baseline.first + low,
            baseline.first + (low if high is None else high),
        )
    return replace(rows, y=Censored(torch.where(first == last, last, first - 1), last))
