"""Solve problems of one shape together where that pays, and alone where it does not."""

from operator import itemgetter

import torch

from torchcpm.linear.solver.batch.newton import map_points, solve_batch
from torchcpm.linear.solver.batch.problems import Batch
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.problem import Problem

# The rows of a batch that fit the CPU's cache, and the numbers of one that fill another device.
_CPU_ROWS, _CPU_NUMBERS, _DEVICE_NUMBERS = 2**16, 2**20, 2**26


def batch_size(rows: int, columns: int, device: torch.device) -> int:
    numbers = _CPU_NUMBERS if device.type == "cpu" else _DEVICE_NUMBERS
    size = numbers // ((rows + columns) * (columns + 3))
    return max(1, min(size, _CPU_ROWS // rows) if device.type == "cpu" else size)


def solve_all(problems: list[Problem]) -> list[Solution]:
    """The problems may differ in their predictors and weights, but not in their outcomes."""
    if len(problems) < 2:
        return [solve(each) for each in problems]
    lead = problems[0]
    unusual = lead.penalty, lead.bridge_rows, lead.optional_cells
    if not lead.is_plain or any(each is not None for each in unusual):
        return [solve(each) for each in problems]
    found = solve_batch(Batch.of(problems), lead.link)
    solved, logliks = found.solved.tolist(), found.loglik.tolist()
    return [
        Solution(map_points(itemgetter(i), found.point), logliks[i], 0, found.schur[i])
        if solved[i]
        else solve(problem)
        for i, problem in enumerate(problems)
    ]
