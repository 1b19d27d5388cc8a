"""Warn of what makes a finished fit untrustworthy."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.linear.design.sources import Source
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.fitted.sandwich import Groups
from torchcpm.linear.solver.cutpoint_system import NotPositiveDefiniteError
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.policy import Thresholds, separates
from torchcpm.linear.solver.start import starting_point

FEW_CLUSTERS = 15
# A sandwich needs this many effective units for a category, and for a number.
FEW_UNITS, VERY_FEW_UNITS = 12, 5


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite maximum, so it has ``converged == False`` and no errors.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("default", torchcpm.ConvergenceWarning)
    """


def warn_of_faults(model: Model, source: Source) -> None:
    if not model.solution.converged:
        warn(_why_not_converged(model), ConvergenceWarning)
    elif model.problem.shapes and (rows := _crossing_rows(model)):
        warn(
            f"The fitted CDFs cross for {counted(rows, 'row')}, which would give some level a "
            "negative probability. Merge levels, drop a nominal or varying term, or use scale=."
        )
    if model.solution.converged and not model.solution.settled:
        warn(
            f"quadrature: the estimates still moved at {model.solution.nodes} nodes, the most "
            "allowed at this size, so they are approximate. That happens under cauchit, with many "
            "random slopes, or if most groups' outcomes are all alike."
        )
    _warn_of_small_strata(model)
    count, p = model.cluster_count, len(model.gamma)
    if strata := thin_strata(model):
        warn(
            f"strata: {listed(strata, 4)} lie in fewer than {VERY_FEW_UNITS} clusters each. The "
            "coefficients' errors hold, but those of A and of predictions there are far too small."
        )
    if model.jackknife is not None:
        return
    if count is not None and (count < FEW_CLUSTERS or count <= p):
        warn(
            f"cluster: {count} clusters are too few for {counted(p, 'coefficient')}. Robust "
            "standard errors will be too small, and tests too liberal. Pass jackknife=True.",
        )
    elif thin := thin_columns(model):
        unit = "rows" if count is None else "clusters"
        cells = dict.fromkeys(_cell(model, source, *place) for place in thin.values())
        warn(
            f"Too few {unit} have {'; '.join(list(cells)[:8])}. The robust errors of "
            f"{listed(thin)} will be too small, and their tests too "
            "liberal. Merge rare categories, tame outliers, or rely on model-based errors."
        )


def _warn_of_small_strata(model: Model) -> None:
    """Each stratum's own A inflates beta by 1 to 2 parts in its rows, however many strata."""
    problem = model.problem
    if model.strata_labels is None or not model.solution.converged or not len(model.beta):
        return
    ends = problem.open_ends(problem.first, problem.last)
    rows = float((problem.copies * ~(ends[0] & ends[1])).sum())
    strata = int((problem.segments.edges.diff() > 1).sum())
    bias = 1.5 * (strata - 1) / rows
    z = float((model.beta / model.beta_covariance.diagonal().sqrt()).abs().max())
    if bias > 0.01 and bias * z > 0.5:
        warn(
            f"strata: with about {rows / strata:.0f} rows in each, the coefficients are too large "
            f"by roughly {bias:.0%}, which their errors do not show. Merge strata, or drop "
            "strata= and pass them as cluster=."
        )


def thin_strata(model: Model) -> list[Any]:
    """A stratum's own A shape_effects to its clusters, so few of those cannot give its variance."""
    sample, labels = model.sample, model.strata_labels
    if sample.clusters is None or sample.strata is None or labels is None:
        return []
    pairs = torch.stack([sample.strata[sample.order], sample.clusters]).unique(dim=1)
    return [labels[i] for i in (torch.bincount(pairs[0]) < VERY_FEW_UNITS).nonzero()[:, 0].tolist()]


def thin_columns(model: Model) -> dict[str, tuple[str, int, int]]:
    """The predictors that a few units decide: each one's part, column and weightiest sorted row.

    A unit's score is near zero when the fit can bend to it, so a sandwich misses its variance.
    Units are counted as in Carter, Schnepel and Steigerwald's effective number of clusters.
    """
    if model.jackknife or not (model.robust and model.solution.converged and len(model.gamma)):
        return {}
    problem, clusters = model.problem, model.sample.clusters
    found: dict[str, tuple[str, int, int]] = {}
    groups = Groups(problem, clusters)
    copies = problem.copies if clusters is None else problem.Z.new_ones(groups.count)
    for name, part in model.parts.items():
        Z, directions = model.columns_of(name), part.scaling.column_directions()
        Z = Z if name != "scale" else Z - Z.mean(1, keepdim=True)
        for block in bounded_blocks(len(Z), len(problem), model.device):
            by_row = (part.scaling.whiten.T[block] @ Z).mul_(groups.multiplier).square_()
            shares = groups.total(by_row)
            units = shares.sum(1).square() / (shares.square() / copies).sum(1)
            for i in (units < FEW_UNITS).nonzero()[:, 0].tolist():
                if units[i] < VERY_FEW_UNITS or _is_indicator(directions[block.start + i] @ Z):
                    column = part.columns[block.start + i]
                    found.setdefault(
                        part.design.names[column], (name, column, int(by_row[i].argmax()))
                    )
    return found


def _is_indicator(values: Tensor) -> bool:
    low, high = values.aminmax()
    return bool(((values - low).minimum(high - values) < 1e-8 * (high - low)).all())


def _cell(model: Model, source: Source, part: str, column: int, sorted_row: int) -> str:
    """A row's values of the variables that go into a coefficient."""
    row, design = int(model.sample.order[sorted_row]), model.parts[part].design
    hierarchy, (_, X) = design.hierarchy, source.predictors.get(part, source.predictors["location"])
    if source.table is None:
        return f"{design.names[column]} = {float(X[row, column]):g}"
    term = next(term for term in hierarchy.terms if column in term.columns)
    read = {
        v for other in hierarchy.family(term) for _, vs in hierarchy.pieces[other.name] for v in vs
    }
    table = source.table
    return " and ".join(
        f"{name} = {listed([table[name].iloc[row]])}" for name in table if name in read
    )


def _why_not_converged(model: Model) -> str:
    culprits = _separating_columns(model)
    if not culprits and (empty := _empty_nominal_cells(model)):
        return (
            f"nominal: no row has {'; '.join(empty[:8])}, so the likelihood has no finite maximum "
            "and there are no standard errors. Merge levels, or use varying= or scale=."
        )
    if not culprits and model.groupings and model.gamma[len(model.names) :].any():
        return (
            "The fit with random effects did not converge, so there are no standard errors. A "
            "variance grows without limit if each group's outcomes are all alike. Otherwise, drop "
            "a random term, or try another link: under cauchit a group can have several modes."
        )
    if not culprits and model.solution.escape is not None and not model.problem.is_plain:
        return (
            f"{listed(leading(model, model.solution.escape))} can grow without limit, so the "
            "likelihood has no finite maximum and there are no standard errors. Drop or merge the "
            "predictor, or pass ridge=1."
        )
    if culprits:
        return (
            f"Separation: {listed(culprits)} orders the outcomes perfectly for some or all rows, "
            "so the likelihood has no finite maximum and there are no standard errors. Drop or "
            "merge the predictor, or pass ridge=1."
        )
    other = "solver='newton', " if model.solver == "lbfgs" else ""
    return (
        f"The fit did not converge in {counted(model.solution.iterations, 'iteration')}, so there "
        f"are no standard errors. Try {other}another link or ridge=1, and look for outliers in X."
    )


def _separating_columns(model: Model) -> list[str]:
    if model.ridge or not len(model.beta):
        return []
    directions = model.scaling.column_directions()
    alone = separates(model.candidates, torch.cat([directions, -directions])).view(2, -1).any(0)
    if not alone.any() and model.solution.escape is not None and model.problem.is_plain:
        size = (model.solution.escape @ model.scaling.whiten * model.scaling.spread).abs()
        alone = size > 1e-3 * size.max()
    return [model.design.names[i] for i in alone.nonzero()[:, 0].tolist()]


def require_identified(model: Model) -> None:
    """Refuse coefficients that no data of this design could tell apart."""
    problem, schur = model.problem.without_random(), model.solution.schur
    if (
        problem.is_plain
        or not model.names
        or (schur is not None and not Thresholds.of(problem).is_weak(schur))
    ):
        return
    # At a point with no special values, singular information is a fault of the design.
    start = starting_point(problem)
    gamma = (
        0.1 * torch.arange(1, len(start.gamma) + 1, dtype=torch.float64, device=model.device).sin()
    )
    for name in ("nominal", "varying"):
        gamma[model.spans.get(name, slice(0))] = 0
    information = Evaluator(replace(problem, window=None))(
        start._replace(gamma=gamma), cautious=True
    )
    size = information.gram.diagonal().sqrt().clamp(min=1e-150)
    try:
        schur = information.gram - information.eliminate()[1][:-1, :-1]
    except NotPositiveDefiniteError:
        return
    values, vectors = torch.linalg.eigh((schur / size / size[:, None]).nan_to_num())
    if values[0] < 1e-10:
        others = "the other terms" if problem.edges is None else "the strata and the other terms"
        raise ValueError(
            f"{listed(leading(model, vectors[:, 0] / size))} cannot be told apart from A or "
            f"{others}. A predictor that is constant within strata has no effect of its own, and "
            "two levels leave no room for one that varies. Remove a term."
        )


def leading(model: Model, direction: Tensor) -> list[str]:
    """The coefficients that move most along a direction of gamma."""
    standard = torch.block_diag(*(part.to_coefficients(True) for part in model.parts.values()))
    size = (standard @ direction[: len(standard)]).abs()
    return [model.names[i] for i in (size > 0.02 * size.max()).nonzero()[:, 0].tolist()]


def _crossing_rows(model: Model) -> int:
    problem, count = model.problem, 0
    spans = [model.spans[name] for name in model.further]
    rises = [
        (model.gamma[span].view(len(shape.columns), -1) @ shape.basis).diff()[:, 1:-1]
        for shape, span in zip(problem.shapes, spans, strict=False)
    ]
    owner, real = problem.segments.owner, ~problem.segments.free_gaps
    for rows in bounded_blocks(len(problem), problem.cells, model.device):
        gaps = model.cutpoints.gaps - sum(
            s.columns[:, rows].T @ r for s, r in zip(problem.shapes, rises, strict=True)
        )
        own = (owner[problem.first[rows], None] == owner[1:-1]) & real
        count += int(((gaps < -1e-9) & own).any(1).sum())
    return count


def _empty_nominal_cells(model: Model) -> list[str]:
    if "nominal" not in model.further:
        return []
    W, names = model.training_predictors("nominal"), model.further["nominal"].design.names
    levels, place = model.levels.values.unique(return_inverse=True)
    labels, place, found = model.sample.labels, place[model.problem.first], []
    for name, column in zip(names, W.T, strict=True):
        for value in column.round().unique().tolist() if _is_indicator(column) else ():
            seen = place[(column - value).abs() < 0.5]
            for level in levels[
                ~torch.isin(torch.arange(len(levels), device=seen.device), seen)
            ].tolist():
                found.append(
                    f"{name} = {value + 0:g} and "
                    f"y = {level if labels is None else labels[int(level)]}"
                )
    return found
