"""Warn of what makes a finished fit untrustworthy."""

import warnings

import torch

from torchcpm.inputs.messages import counted, listed
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.solver.separation import separates

FEW_CLUSTERS = 15


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite maximum, so it has ``converged == False`` and no errors.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("default", torchcpm.ConvergenceWarning)
    """


def warn_of_faults(model: Model) -> None:
    if not model.solution.converged:
        warnings.warn(_why_not_converged(model), ConvergenceWarning, stacklevel=4)
    count, p = model.cluster_count, len(model.gamma)
    if count is not None and (count < FEW_CLUSTERS or count <= p):
        warnings.warn(
            f"cluster: {count} clusters are too few for {counted(p, 'coefficient')}. Robust "
            "standard errors will be too small, and tests too liberal.",
            stacklevel=4,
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
