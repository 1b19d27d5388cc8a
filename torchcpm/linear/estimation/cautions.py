"""Refuse a design that identifies nothing, and say what makes a finished fit untrustworthy."""

from dataclasses import replace

import torch

from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.parts.part import Parts
from torchcpm.linear.solver.cutpoint_system import NotPositiveDefiniteError
from torchcpm.linear.solver.information import Evaluator
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.policy import Thresholds, separates
from torchcpm.linear.solver.start import starting_point


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite maximum, so it has ``converged == False`` and no errors.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("default", torchcpm.ConvergenceWarning)
    """


def warn_of_faults(model: Model) -> None:
    if not model.converged:
        warn(_why_not_converged(model), ConvergenceWarning)
    for caution in cautions_of(model):
        warn(caution)


def cautions_of(model: Model) -> list[str]:
    found = []
    if model.converged:
        found = [each for part in model.parts for each in part.cautions(model.maximum)]
        found += _small_strata(model)
    return found + model.uncertainty.cautions(model.fitted_rows)


def _small_strata(model: Model) -> list[str]:
    """Each stratum's own A inflates beta by 1 to 2 parts in its rows, however many strata."""
    problem = model.problem
    if len(model.baselines) < 2 or not len(model.beta):
        return []
    below, above = problem.open_ends(problem.first, problem.last)
    rows = float((problem.copies * ~(below & above)).sum())
    strata = int((problem.segments.edges.diff() > 1).sum())
    bias = 1.5 * (strata - 1) / rows
    z = float((model.beta / model.beta_covariance.diagonal().sqrt()).abs().max())
    if not (bias > 0.01 and bias * z > 0.5):
        return []
    return [
        f"strata: with about {rows / strata:.0f} rows in each, the coefficients are too large by "
        f"roughly {bias:.0%}, which their errors do not show. Merge strata, or drop strata= and "
        "pass them as cluster=."
    ]


def _why_not_converged(model: Model) -> str:
    solution, baselines = model.maximum.solution, model.baselines
    remedy = (
        "so the likelihood has no finite maximum and there are no standard errors. Drop or merge "
        "the predictor, or pass ridge=1."
    )
    if culprits := separating_columns(model):
        cause = f"{listed(culprits)} orders the outcomes perfectly for some or all rows"
        return f"Separation: {cause}, {remedy}"
    texts = [baselines.text_of(value) for value in baselines.levels.values.tolist()]
    for part in model.parts:
        if message := part.why_no_maximum(model.maximum, texts):
            return message
    if solution.escape is not None:
        return f"{listed(model.parts.leading(solution.escape))} can grow without limit, {remedy}"
    other = "solver='newton', " if model.solver == "lbfgs" else ""
    return (
        f"The fit did not converge in {counted(solution.iterations, 'iteration')}, so there are no "
        f"standard errors. Try {other}another link or ridge=1, and look for outliers in X."
    )


def separating_columns(model: Model) -> list[str]:
    """Those of X that order the outcomes perfectly, each alone or else together."""
    if model.ridge or not len(model.beta):
        return []
    location, escape = model.parts.location, model.maximum.solution.escape
    directions = location.scaling.column_directions()
    both_ways = separates(model.maximum.full_problem, torch.cat([directions, -directions]))
    alone = both_ways.view(2, -1).any(0)
    if not alone.any() and escape is not None and model.problem.is_plain:
        size = (location.to_coefficients(standardised=True) @ escape).abs()
        alone = size > 1e-3 * size.max()
    return [location.names[i] for i in alone.nonzero()[:, 0].tolist()]


def require_identified(parts: Parts, maximum: Maximum) -> None:
    """Refuse coefficients that no data of this design could tell apart."""
    problem, schur = maximum.problem.without_random(), maximum.solution.schur
    if problem.is_plain or not parts.names:
        return
    if schur is not None and not Thresholds.of(problem).is_weak(schur):
        return
    # At a point with no special values, singular information is a fault of the design.
    start = starting_point(problem)
    gamma = 0.1 * torch.ones_like(start.gamma).cumsum(0).sin()
    # Shapes stay at zero, where they cannot put the cutpoints out of order.
    gamma[len(problem.Z) :][: sum(shape.size for shape in problem.shapes)] = 0
    if problem.U is not None:
        # With an offset the scale's predictors are not centred, and exp could overflow.
        gamma[-len(problem.U) :] /= problem.U.abs().median().clamp(min=1)
    evaluate = Evaluator(replace(problem, window=None))
    information = evaluate(start._replace(gamma=gamma), cautious=True)
    size = information.gram.diagonal().sqrt().clamp(min=1e-150)
    try:
        schur = information.gram - information.eliminate()[1][:-1, :-1]
    except NotPositiveDefiniteError:
        return
    values, vectors = torch.linalg.eigh((schur / size / size[:, None]).nan_to_num())
    if values[0] < 1e-10:
        others = "the other terms" if problem.edges is None else "the strata and the other terms"
        raise ValueError(
            f"{listed(parts.leading(vectors[:, 0] / size))} cannot be told apart from A or "
            f"{others}. A predictor that is constant within strata has no effect of its own, and "
            "two levels leave no room for one that varies. Remove a term."
        )
