"""Likelihood-ratio tests of variances, whose null lies on the boundary."""

import math
from dataclasses import replace

import pandas as pd
import torch
from scipy.special import chdtrc

from torchcpm.linear.fitted.model import Model
from torchcpm.linear.solver.maximise import solve
from torchcpm.linear.solver.random_effects import Factor, RandomEffects


def boundary_p(chi2: float, df: int) -> float:
    """Half chi-square on df - 1 and half on df: right for one variance, conservative for more."""
    if chi2 < 1e-8:
        return 1.0
    return float(chdtrc(df, chi2) + (chdtrc(df - 1, chi2) if df > 1 else 0)) / 2


def each_variance(model: Model) -> pd.DataFrame:
    """Drop each effect with its correlations; an intercept, along with the slopes in its term."""
    random, lines = model.candidates.random, {}
    assert random is not None
    for number, (grouping, factor) in enumerate(zip(model.groupings, random.factors, strict=True)):
        raw, (rows, columns) = torch.linalg.solve(grouping.whiten, factor.columns), factor.entries
        for i, name in enumerate(grouping.effects):
            block = torch.cat([rows[columns == i], columns[rows == i]]).unique().tolist()
            dropped = block if name == "Intercept" else [i]
            kept = [k for k in range(len(raw)) if k not in dropped]
            others = [*random.factors[:number], *random.factors[number + 1 :]]
            others += [_with_columns(factor, raw, kept)] if kept else []
            lines[f"{name} | {grouping.name}"] = against(model, others)
    return pd.DataFrame(
        list(lines.values()), pd.Index(list(lines), name="term"), ["chi2", "df", "p"]
    )


def against(model: Model, factors: list[Factor]) -> tuple[float, int, float]:
    """The test against the model with these factors alone, under the same approximation."""
    problem = model.candidates
    assert problem.random is not None
    smaller = problem.without_random()
    if factors:
        nodes = 1 if model.solution.nodes == 1 else problem.random.nodes
        ordered = tuple(sorted(factors, key=lambda each: -each.effects))
        smaller = replace(smaller, random=RandomEffects(ordered, nodes))
    solution, df = solve(smaller), len(model.gamma) - sum(smaller.sizes)
    chi2 = (
        max(2 * (model.solution.loglik - solution.loglik), 0.0) if solution.converged else math.nan
    )
    return chi2, df, boundary_p(chi2, df)


def _with_columns(factor: Factor, raw: torch.Tensor, kept: list[int]) -> Factor:
    free = raw.new_zeros(len(raw), len(raw))
    free[factor.entries[0], factor.entries[1]] = 1
    free, raw = free[kept][:, kept], raw[kept]
    gram = raw @ raw.T / raw.shape[1] * (free + free.T > 0)
    columns = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), raw, upper=False)
    return factor._replace(columns=columns, entries=free.nonzero().T)
