"""Solve problems of one shape together where that pays, and alone where it does not."""

import torch

from torchcpm.likelihood import Cutpoints
from torchcpm.linear.batch import newton
from torchcpm.linear.batch.problems import Batch
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.problem import Point, Problem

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
    found = newton.solve(Batch.of(problems), lead.link)
    lines = zip(
        problems,
        found.solved.tolist(),
        found.loglik.tolist(),
        found.schur,
        *found.points,
        strict=True,
    )
    return [
        Solution(Point(gamma, Cutpoints(*cutpoints)), loglik, 0, schur)
        if solved
        else solve(problem)
        for problem, solved, loglik, schur, gamma, *cutpoints in lines
    ]
