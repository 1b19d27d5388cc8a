"""Correct a fit's performance for optimism, by Efron's bootstrap."""

import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import trange

from torchcpm.inputs.messages import warn
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.fitted.reweighting import refit, reweighted
from torchcpm.linear.inference.performance import INDICES, Scorer
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.problem import Problem

_CURVE_POINTS = 25


def validate(model: Model, replicates: int, at: Any, seed: int, progress: bool) -> pd.DataFrame:
    scorer, problem = Scorer(model, at), model.candidates
    null, lines = scorer.null_loglik(problem), []
    apparent = scorer.indices(model.solution.point, problem, model.solution.loglik, null, 1.0)
    if model.ridge:
        apparent[-1] = float(solve(scorer.recalibrated(model.solution.point)).point.gamma)
    for rows, own in _refits(model, replicates, seed, progress):
        tested = solve(scorer.recalibrated(own.point))
        slope = float(tested.point.gamma) if tested.converged else math.nan
        trained = apparent[-1]
        if model.ridge:
            trained = float(solve(scorer.recalibrated(own.point, rows)).point.gamma)
        lines.append(
            [
                scorer.indices(own.point, rows, own.loglik, scorer.null_loglik(rows), trained),
                scorer.indices(own.point, problem, tested.loglik, null, slope),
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
        for rows, own in _refits(model, replicates, seed, progress)
    ]
    corrected = (predicted + gap - torch.stack(optimism).nanmean(0)).clamp(0, 1)
    columns = {"predicted": predicted, "apparent": predicted + gap, "corrected": corrected}
    table = pd.DataFrame({name: each.cpu().numpy() for name, each in columns.items()})
    table.attrs["at"] = scorer.at
    return table


def _refits(
    model: Model, replicates: int, seed: int, progress: bool
) -> Iterator[tuple[Problem, Solution]]:
    if not (isinstance(replicates, numbers.Integral) and replicates > 0):
        raise ValueError(f"replicates is {replicates!r}. Use a whole number, such as 200.")
    draw, failed = _Resampler(model, seed), 0
    for _ in trange(replicates, desc="Validating", unit=" refits", disable=not progress, delay=1):
        rows = reweighted(model.candidates, draw())
        found = refit(rows, model.solution)
        failed += found is None
        if found is not None:
            yield rows, found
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
