"""Correct a fit's performance for optimism, by Efron's bootstrap."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchcpm.backend import spans
from torchcpm.inputs.messages import warn
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.fitted.reweighting import comparable, reweighted
from torchcpm.linear.inference.performance import INDICES, Scorer
from torchcpm.linear.solver.batch import batch_size, solve_all
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.problem import Problem

_CURVE_POINTS = 25


def validate(model: Model, replicates: int, at: Any, seed: int, progress: bool) -> pd.DataFrame:
    scorer, problem = Scorer(model, at), model.candidates
    null, lines = solve(_without_predictors(problem)).loglik, []
    apparent = scorer.indices(model.solution.point, problem, model.solution.loglik, null, 1.0)
    if model.ridge:
        apparent[-1] = _slope(solve(scorer.recalibrated(model.solution.point)))
    for refits in _refits(model, replicates, seed, progress):
        nulls = solve_all([_without_predictors(rows) for rows, _ in refits])
        tests = solve_all([scorer.recalibrated(own.point) for _, own in refits])
        for (rows, own), empty, tested in zip(refits, nulls, tests, strict=True):
            trained = _slope(solve(scorer.recalibrated(own.point, rows))) if model.ridge else 1.0
            lines.append(
                [
                    scorer.indices(own.point, rows, own.loglik, empty.loglik, trained),
                    scorer.indices(own.point, problem, tested.loglik, null, _slope(tested)),
                ]
            )
    training, test = (pd.DataFrame(np.array(lines)[:, side], columns=INDICES) for side in (0, 1))
    optimism = training - test
    table = pd.DataFrame(
        {
            "apparent": apparent,
            "training": training.mean(),
            "test": test.mean(),
            "optimism": optimism.mean(),
        }
    )
    table = table.assign(
        corrected=table["apparent"] - table["optimism"], replicates=optimism.count()
    )
    table.attrs["at"] = scorer.at
    return table.rename_axis("index")


def calibration(model: Model, replicates: int, at: Any, seed: int, progress: bool) -> pd.DataFrame:
    """Observed against predicted P(Y > at), before and after the correction."""
    scorer, problem = Scorer(model, at), model.problem
    odds = scorer.exceedance(model.solution.point).logit(1e-12).sort().values
    low, high = (float(odds[round(share * (len(odds) - 1))]) for share in (0.02, 0.98))
    grid = torch.linspace(low, high, _CURVE_POINTS, dtype=odds.dtype, device=odds.device)
    width = max(0.4 * (high - low) * len(odds) ** -0.2, 1e-6)
    predicted, gap = scorer.miscalibration(model.solution.point, problem, grid, width)
    optimism = [
        scorer.miscalibration(own.point, rows, grid, width)[1]
        - scorer.miscalibration(own.point, problem, grid, width)[1]
        for refits in _refits(model, replicates, seed, progress)
        for rows, own in refits
    ]
    corrected = (predicted + gap - torch.stack(optimism).nanmean(0)).clamp(0, 1)
    columns = {"predicted": predicted, "apparent": predicted + gap, "corrected": corrected}
    table = pd.DataFrame({name: each.cpu().numpy() for name, each in columns.items()})
    table.attrs["at"] = scorer.at
    return table


def _without_predictors(rows: Problem) -> Problem:
    return replace(rows, Z=rows.Z[:0], penalty=None)


def _slope(recalibrated: Solution) -> float:
    return float(recalibrated.point.gamma) if recalibrated.converged else math.nan


def _refits(
    model: Model, replicates: int, seed: int, progress: bool
) -> Iterator[list[tuple[Problem, Solution]]]:
    if not (isinstance(replicates, numbers.Integral) and replicates > 0):
        raise ValueError(f"replicates is {replicates!r}. Use a whole number, such as 200.")
    draw, failed = _Resampler(model, seed), 0
    size = batch_size(len(model.problem), len(model.gamma), model.device)
    with tqdm(
        total=replicates, desc="Validating", unit=" refits", disable=not progress, delay=1
    ) as bar:
        for block in spans(replicates, size):
            samples = [reweighted(model.candidates, draw()) for _ in range(block.start, block.stop)]
            refits = [comparable(each, model.solution) for each in solve_all(samples)]
            failed += refits.count(None)
            yield [(rows, own) for rows, own in zip(samples, refits, strict=True) if own]
            bar.update(len(samples))
    if failed == replicates:
        raise ValueError("No resample could be fitted. Merge rare categories, or pass ridge=.")
    if failed:
        warn(
            f"{failed:,} of {replicates:,} resamples had no finite fit and were left out, so the "
            "optimism is understated. Merge rare categories, or pass ridge=."
        )


class _Resampler:
    """Draws clusters, or the copies that frequencies stand for, or else rows."""

    def __init__(self, model: Model, seed: int) -> None:
        problem, self.random = model.problem, np.random.default_rng(seed)
        clusters, self.device = model.sample.clusters, model.device
        # Tied rows are put in an order of their own, so that the data's order changes nothing.
        sketch = problem.Z.T @ torch.arange(1, len(problem.Z) + 1).to(problem.Z).sin()
        keys = [each for each in (problem.offset, problem.weights) if each is not None]
        keys += [sketch.round(decimals=8), problem.last, problem.first]
        order = np.lexsort([key.double().cpu().numpy() for key in keys])
        units = (
            np.arange(len(order))
            if clusters is None
            else pd.factorize(clusters.cpu().numpy()[order])[0]
        )
        self.units = units[order.argsort()]
        self.copies = np.ones(units.max() + 1)
        if clusters is None:
            self.copies = problem.copies.cpu().numpy()[order]

    def __call__(self) -> Tensor:
        """The factor (n,) for each sorted row's weight."""
        total = self.copies.sum()
        counts = self.random.multinomial(round(total), self.copies / total) / self.copies
        return torch.from_numpy(counts[self.units]).to(self.device)
