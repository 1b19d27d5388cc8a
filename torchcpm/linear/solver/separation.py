"""Prove that a likelihood has no finite maximum."""

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.linear.solver.problem import Problem


def separates(problem: Problem, directions: Tensor, tolerance: float = 1e-7) -> Tensor:
    """For each direction (m, p) of gamma, whether moving along it lowers no row's likelihood.

    That holds when, at every cutpoint, no row below it has a larger eta than a row above it.
    """
    verdicts = []
    for block in bounded_blocks(len(directions), len(problem), directions.device):
        eta = directions[block] @ problem.Z
        extent, spread = eta.amax(1) - eta.amin(1), eta.std(1)
        if problem.edges is not None:
            # Lifting each segment above the last keeps rows of different ones from clashing.
            eta += 2 * extent[:, None] * problem.segments.owner[problem.first]
        empty = eta.new_full((len(eta), problem.cells), -torch.inf)
        highest = empty.scatter_reduce(1, problem.last.expand_as(eta), eta, "amax")
        lowest = -empty.scatter_reduce(1, problem.first.expand_as(eta), -eta, "amax")
        overlap = (highest.cummax(1).values[:, :-1] - lowest[:, 1:]).amax(1)
        verdicts.append((extent > 0) & (overlap <= tolerance * spread))
    return torch.cat(verdicts)


def separating_direction(problem: Problem, candidates: Tensor) -> Tensor | None:
    found = candidates[separates(problem, candidates)]
    return found[0] if len(found) else None
