"""Refit with rows left out or repeated, as the jackknife and the bootstrap do."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.newton import Report, Solution
from torchcpm.linear.solver.problem import Point, Problem

# A row that is left out keeps this share of its weight, so that every level keeps its cutpoint.
TRACE = 1e-7
_MOST_CLUSTERS, _MOST_NUMBERS = 1000, 2**28
# Below this share of the information, an estimate rests on the traces alone.
_LOST = 1e-4


def reweighted(problem: Problem, counts: Tensor) -> Problem:
    """Each sorted row taken ``counts`` (n,) times."""
    weights = counts.double().clamp(min=TRACE)
    return replace(
        problem, weights=weights if problem.weights is None else weights * problem.weights
    )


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


def jackknife(
    candidates: Problem, whole: Solution, clusters: Tensor, report: Report | None
) -> tuple[Tensor, Tensor]:
    """Deviations of gamma (G, p) and the cutpoints (G, K - 1), whose squares sum to the variance.

    They are measured from the whole fit, which errs on the safe side of their mean.
    """
    problem, count, deviations = candidates.on_cells(whole.kept), int(clusters.max()) + 1, []
    if count > _MOST_CLUSTERS or count * problem.cells > _MOST_NUMBERS:
        raise ValueError(
            f"jackknife: {count:,} clusters are too many to refit without each, and with so many "
            "the plain sandwich is as good. Leave jackknife out."
        )
    alpha, link, cdf = whole.point.cutpoints.values, problem.link, problem.marginal_cdf()
    for cluster in range(count):
        rest = reweighted(problem, clusters != cluster)
        found = comparable(solve(reweighted(candidates, clusters != cluster)), whole)
        if found is None:
            raise ValueError(
                f"jackknife: without one cluster (of {int((clusters == cluster).sum()):,} rows), "
                "some coefficient has no finite estimate, so the clusters cannot give its "
                "variance. Merge or drop a category that only one cluster has."
            )
        point = found.point
        # A cutpoint with no row left beyond it is infinite, so its tail's loss stands in for it.
        left, per_mass = rest.marginal_cdf(), link.log_pdf(alpha).neg().exp()
        moved = torch.where(
            left < _LOST * cdf, link.cdf(alpha) * per_mass, alpha - point.cutpoints.values
        )
        moved = torch.where(1 - left < _LOST * (1 - cdf), -link.sf(alpha) * per_mass, moved)
        deviations.append(torch.cat([whole.point.gamma - point.gamma, moved]))
        if report is not None:
            report(whole.loglik)
    scaled = math.sqrt((count - 1) / count) * torch.stack(deviations)
    return scaled[:, : -len(alpha)], scaled[:, -len(alpha) :]
