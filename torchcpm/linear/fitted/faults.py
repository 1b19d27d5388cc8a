"""Warn of what makes a finished fit untrustworthy."""

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.linear.design.sources import Source
from torchcpm.linear.fitted.covariance import Groups
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.solver.separation import separates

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
    count, p = model.cluster_count, len(model.gamma)
    if count is not None and (count < FEW_CLUSTERS or count <= p):
        warn(
            f"cluster: {count} clusters are too few for {counted(p, 'coefficient')}. Robust "
            "standard errors will be too small, and tests too liberal.",
        )

    elif thin := thin_columns(model):
        unit = "rows" if count is None else "clusters"
        cells = dict.fromkeys(_cell(model, source, column, row) for column, row in thin.items())
        warn(
            f"Too few {unit} have {'; '.join(list(cells)[:8])}. The robust errors of "
            f"{listed(model.design.names[i] for i in thin)} will be too small, and their tests too "
            "liberal. Merge rare categories, tame outliers, or rely on model-based errors."
        )


def thin_columns(model: Model) -> dict[int, int]:
    """The coefficients that a few units decide, each with the sorted row that weighs most.

    A unit's score is near zero when the fit can bend to it, so a sandwich misses its variance.
    Units are counted as in Carter, Schnepel and Steigerwald's effective number of clusters.
    """
    if not (model.robust and model.solution.converged and len(model.gamma)):
        return {}
    problem, clusters, found = model.problem, model.sample.clusters, {}
    groups, directions = Groups(problem, clusters), model.scaling.column_directions()
    copies = problem.copies if clusters is None else problem.Z.new_ones(groups.count)
    for block in bounded_blocks(len(directions), len(problem), model.device):
        by_row = (model.scaling.whiten.T[block] @ problem.Z).mul_(groups.multiplier).square_()
        shares = groups.total(by_row)
        units = shares.sum(1).square() / (shares.square() / copies).sum(1)
        for i in (units < FEW_UNITS).nonzero()[:, 0].tolist():
            column = block.start + i
            if units[i] < VERY_FEW_UNITS or _is_indicator(directions[column] @ problem.Z):
                found[column] = int(by_row[i].argmax())
    return found


def _is_indicator(values: Tensor) -> bool:
    low, high = values.aminmax()
    return bool(((values - low).minimum(high - values) < 1e-8 * (high - low)).all())


def _cell(model: Model, source: Source, column: int, sorted_row: int) -> str:
    """A row's values of the variables that go into a coefficient."""
    row, hierarchy = int(model.sample.order[sorted_row]), model.design.hierarchy
    if source.table is None:
        return f"{model.design.names[column]} = {float(source.X[row, column]):g}"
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
    if model.ridge or not len(model.gamma):
        return []
    directions = model.scaling.column_directions()
    alone = separates(model.candidates, torch.cat([directions, -directions])).view(2, -1).any(0)
    if not alone.any() and model.solution.escape is not None:
        size = (model.solution.escape @ model.scaling.whiten * model.scaling.spread).abs()
        alone = size > 1e-3 * size.max()
    return [model.design.names[i] for i in alone.nonzero()[:, 0].tolist()]
