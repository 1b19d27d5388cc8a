"""Refit with rows reweighted, as the jackknife, the bootstrap and replicate weights do."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.design.survey import ReplicateWeights
from torchcpm.linear.solver.maximise import Maximum, solve
from torchcpm.linear.solver.newton import Report, Solution
from torchcpm.linear.solver.problem import Point, Problem
from torchcpm.linear.uncertainty.operators import Deviations, FactoredInformation
from torchcpm.linear.uncertainty.sandwich import Sandwich, Scores

# A row that is left out keeps this share of its weight, so that every level keeps its cutpoint.
TRACE = 1e-7
_MOST_CLUSTERS, _MOST_NUMBERS = 1000, 2**28
# Below this share of the information, an estimate rests on the traces alone.
_LOST = 1e-4


def reweighted(problem: Problem, counts: Tensor) -> Problem:
    """Each sorted row taken ``counts`` (n,) times."""
    return replace(problem, weights=counts.double().clamp(min=TRACE) * problem.row_weights)


def outermost(groupings: list[Tensor]) -> list[Tensor]:
    """Those groupings of the rows, each (n,) numbers, that are nested in no other."""
    kept: list[Tensor] = []
    for codes in sorted(groupings, key=lambda each: int(each.max())):
        if not any(is_nested(codes, outer) for outer in kept):
            kept.append(codes)
    return kept


def is_nested(inner: Tensor, outer: Tensor) -> bool:
    return len((outer * (int(inner.max()) + 1) + inner).unique()) == len(inner.unique())


def resampled(problem: Problem, counts: Tensor, units: Tensor | None) -> Problem:
    """As :func:`reweighted`, for counts that are the same throughout each of ``units``.

    A weight would count as more rows of one random group, so each copy becomes a group itself.
    """
    if problem.random is None or units is None:
        return reweighted(problem, counts)
    repeats = counts.round().long().clamp(min=1)
    rows = torch.repeat_interleave(repeats)
    copy = torch.arange(len(rows), device=rows.device) - (repeats.cumsum(0) - repeats)[rows]
    sample = reweighted(problem.take(rows), counts[rows].clamp(max=1))
    factors = []
    for factor in problem.random.factors:
        codes = factor.codes[rows]
        if is_nested(factor.codes, units):
            codes = (codes * int(repeats.max()) + copy).unique(return_inverse=True)[1]
        columns = factor.columns[:, rows]
        factors.append(factor._replace(codes=codes, groups=int(codes.max()) + 1, columns=columns))
    return replace(sample, random=replace(problem.random, factors=tuple(factors)))


def comparable(found: Solution, whole: Solution) -> Solution | None:
    """A refit, at the cutpoints of the ``whole`` fit; None if some estimate is lost."""
    assert whole.schur is not None
    if found.schur is None or torch.linalg.cholesky_ex(found.schur - _LOST * whole.schur).info:
        return None
    if found.kept is None or whole.kept is None:
        return found
    values = found.point.cutpoints.padded()[found.kept.cumsum(0)[whole.kept][:-1]]
    point = Point(found.point.gamma, Cutpoints(values, values.diff()))
    return found._replace(point=point, kept=whole.kept)


def jackknife_deviations(maximum: Maximum, clusters: Tensor, report: Report | None) -> Deviations:
    """Those of the fits without each cluster, scaled so that their squares sum to the variance.

    They are measured from the whole fit, which errs on the safe side of their mean.
    """
    problem, whole = maximum.problem, maximum.solution
    count = int(clusters.max()) + 1
    deviations = []
    if count > _MOST_CLUSTERS or count * problem.cells > _MOST_NUMBERS:
        raise ValueError(
            f"jackknife: {count:,} clusters are too many to refit without each, and with so many "
            "the plain sandwich is as good. Leave jackknife out."
        )
    alpha, link = maximum.cutpoints.values, problem.link
    cdf = problem.marginal_cdf()
    per_mass = link.log_pdf(alpha).neg().exp()
    for cluster in range(count):
        rest = reweighted(maximum.full_problem, clusters != cluster)
        found = comparable(solve(rest), whole)
        if found is None:
            raise ValueError(
                f"jackknife: without one cluster (of {int((clusters == cluster).sum()):,} rows), "
                "some coefficient has no finite estimate, so the clusters cannot give its "
                "variance. Merge or drop a category that only one cluster has."
            )
        point = found.point
        # A cutpoint with no row left beyond it is infinite, so its tail's loss stands in for it.
        left = rest.on_cells(whole.kept).marginal_cdf()
        moved = torch.where(
            left < _LOST * cdf, link.cdf(alpha) * per_mass, alpha - point.cutpoints.values
        )
        moved = torch.where(1 - left < _LOST * (1 - cdf), -link.sf(alpha) * per_mass, moved)
        deviations.append(torch.cat([whole.point.gamma - point.gamma, moved]))
        if report is not None:
            report(whole.loglik)
    scaled = math.sqrt((count - 1) / count) * torch.stack(deviations)
    return Deviations(scaled[:, : -len(alpha)], scaled[:, -len(alpha) :])


def replicate_deviations(
    maximum: Maximum, design: ReplicateWeights, report: Report | None
) -> Deviations:
    """Those of the fits under each replicate's weights, scaled so that their squares sum to the
    variance.

    Given a refit's gamma, the cutpoints take one Newton step. So they stay finite where a replicate
    has no row beyond them, and with no predictors a share has just the variance of a weighted mean.
    """
    whole, refits = maximum.solution, []
    for number, ratios in enumerate(design.ratios, 1):
        found = comparable(solve(reweighted(maximum.full_problem, ratios)), whole)
        if found is None:
            raise ValueError(
                f"Survey: under replicate {number} (counting from 1), some coefficient has no "
                "finite estimate. Merge or drop a rare category, or widen the domain."
            )
        refits.append(found.point.gamma)
        if report is not None:
            report(whole.loglik)
    gamma = torch.stack(refits) - maximum.gamma
    sandwich = Sandwich(FactoredInformation.at(maximum), Scores.at(maximum, None))
    stepped_gamma, stepped = sandwich.errors(design.ratios - 1)
    cutpoints = stepped + (gamma - stepped_gamma) @ sandwich.drift
    roots = design.scales.sqrt()[:, None]
    return Deviations(roots * gamma, roots * cutpoints)
