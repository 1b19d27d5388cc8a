"""A covariance as plain data that holds sums over rows, and no row."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.linear.fitted.covariance import Covariance, Curvature, Factored, ModelBased
from torchcpm.linear.fitted.mixed_covariance import MixedCovariance
from torchcpm.linear.fitted.sandwich import Groups, Sandwich, Scores
from torchcpm.linear.solver.cutpoint_system import Bridges, CutpointSystem
from torchcpm.linear.solver.problem import Problem

# Up to this many cutpoints the whole matrix is kept, which says nothing of any one cluster.
_DENSE = 500


def stored(covariance: Covariance) -> dict[str, Any]:
    count = covariance.cross.shape[1]
    if isinstance(covariance, Sandwich | Factored) and count <= _DENSE:
        return stored_densely(covariance, torch.arange(count, device=covariance.cross.device))
    if isinstance(covariance, Factored):
        return {"deviations": [*covariance.deviations]}
    assert isinstance(covariance, ModelBased | Sandwich | MixedCovariance)
    system, drift, inverse_schur = covariance.curvature
    bridges = system.bridges and [*system.bridges.merged()]
    content = {
        "curvature": [system.excess, system.coupling, bridges, system.firm, drift, inverse_schur]
    }
    if isinstance(covariance, Sandwich):
        content["scores"] = _pooled(covariance.scores)
    if isinstance(covariance, MixedCovariance):
        content["mixed"] = [*covariance.parts]
    return content


def stored_densely(covariance: Covariance, cutpoints: Tensor) -> dict[str, Any]:
    """A root of the joint covariance of gamma and the given cutpoints."""
    blocks = bounded_blocks(len(cutpoints), covariance.width, cutpoints.device)
    own = torch.cat([covariance.rows(cutpoints[block])[:, cutpoints] for block in blocks])
    cross = covariance.cross[:, cutpoints]
    joint = torch.cat([torch.cat([covariance.gamma, cross], 1), torch.cat([cross.T, own], 1)])
    se = joint.diagonal().clamp(min=1e-300).sqrt()
    values, vectors = torch.linalg.eigh(joint / se / se[:, None])
    root = (vectors * values.clamp(min=0).sqrt()).T * se
    return {"deviations": [*root.split([len(cross), len(cutpoints)], 1)]}


def restored(content: dict[str, Any], problem: Problem) -> Covariance:
    """``problem`` has the cells and their segments, but no rows."""
    if "deviations" in content:
        return Factored(*content["deviations"])
    excess, coupling, bridges, firm, drift, inverse_schur = content["curvature"]
    scratch = excess.new_empty(2, len(excess))
    system = CutpointSystem.build(excess, coupling, bridges and Bridges(*bridges), scratch, firm)
    curvature = Curvature(system, drift, inverse_schur)
    if "mixed" in content:
        return MixedCovariance(curvature, content["mixed"])
    if "scores" not in content:
        return ModelBased(curvature)
    units, gamma, cells, pulls = content["scores"]
    bare = Problem(problem.link, pulls[:0], cells[0], cells[1], problem.cells, edges=problem.edges)
    contributions = [
        (replace(bare, first=first, last=last), low, high)
        for (first, last), (low, high) in zip(cells.split(2), pulls.split(2), strict=True)
    ]
    return Sandwich(curvature, Scores(Groups(bare, units), gamma, contributions))


def _pooled(scores: Scores) -> list[Any]:
    """The fewest made-up rows whose scores have the same sums of squares and products."""
    cells = torch.stack(
        [
            end
            for contribution, *_ in scores.pulls
            for end in (contribution.first, contribution.last)
        ]
    )
    pulls = torch.stack([pull for _, *own in scores.pulls for pull in own])
    clusters = scores.groups.clusters
    if clusters is not None:
        keys, place = torch.cat([cells, clusters[None]]).unique(dim=1, return_inverse=True)
        totals = pulls.new_zeros(len(pulls), keys.shape[1]).index_add_(1, place, pulls)
        return [keys[-1], scores.gamma, keys[:-1], totals]
    keys, place = cells.unique(dim=1, return_inverse=True)

    def by_key(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], keys.shape[1]).index_add_(-1, place, values)

    # Gram-Schmidt among the rows that share their cells.
    left, size, rows, places = (
        torch.cat([pulls, scores.gamma]),
        by_key(pulls.square().sum(0)),
        [],
        [],
    )
    for i in range(len(pulls)):
        squares = by_key(left[i].square())
        real = squares > 1e-26 * size
        unit = left[i] * squares.rsqrt().masked_fill(~real, 0)[place]
        along = by_key(left * unit)
        left = left - along[:, place] * unit
        rows.append(along[:, real])
        places.append(keys[:, real])
    rest = torch.linalg.qr(left[len(pulls) :].T, "r").R.T
    whole = torch.cat([*rows, pad(rest, (0, 0, len(pulls), 0))], 1)
    cells = torch.cat([*places, keys[:, :1].expand(-1, rest.shape[1])], 1)
    return [None, whole[len(pulls) :], cells, whole[: len(pulls)]]
