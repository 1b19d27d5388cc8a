"""The random effects' standard deviations and correlations, their intervals, and their tests."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import pandas as pd
import torch
from scipy.special import chdtrc
from torch import Tensor

from torchcpm.linear.intervals import critical_value
from torchcpm.linear.parts.groupings import Grouping
from torchcpm.linear.solver.maximise import Maximum, solve
from torchcpm.linear.solver.random_effects import Factor, RandomEffects
from torchcpm.links import link_key

_ERROR_VARIANCES = {
    "logit": math.pi**2 / 3,
    "probit": 1.0,
    "cloglog": math.pi**2 / 6,
    "loglog": math.pi**2 / 6,
}
_STEP = 1e-6
# An estimate, its standard error and its limits.
Line = tuple[float, float, float, float]


@dataclass(frozen=True)
class VarianceComponents:
    groupings: Sequence[Grouping]
    maximum: Maximum
    unit_direction: Tensor

    @property
    def _random(self) -> RandomEffects:
        assert self.maximum.problem.random is not None
        return self.maximum.problem.random

    def table(self, level: float) -> pd.DataFrame:
        lines = {}
        for number, grouping in enumerate(self.groupings):
            names = grouping.effects
            for block in grouping.blocks:
                for i in block:
                    row = partial(self._root_rows, number, i)
                    lines[f"sd({names[i]} | {grouping.name})"] = self._sd(row, number, level)
                for i, j in combinations(block, 2):
                    line = self._correlation(partial(self._root_rows, number, [i, j]), level)
                    lines[f"cor({names[i]}, {names[j]} | {grouping.name})"] = line
        return _table(lines)

    def why_no_intraclass(self) -> str | None:
        if any(each.effects != ["Intercept"] for each in self.groupings):
            return "with random slopes it depends on the predictors"
        if self.maximum.problem.U is not None:
            return "with scale terms it depends on the predictors"
        known = link_key(self.maximum.problem.link) in _ERROR_VARIANCES
        return None if known else "the link has no known variance"

    def intraclass(self, level: float) -> pd.DataFrame:
        """Each intercept's variance over the sum of all of them and the link's own."""
        if reason := self.why_no_intraclass():
            raise ValueError(
                f"There is no one intraclass correlation: {reason}. See coef_table(part='random')."
            )
        error, lines = _ERROR_VARIANCES[link_key(self.maximum.problem.link)], {}

        def ratio(number: int, gamma: Tensor) -> Tensor:
            """The factor's standard deviation over that of all the rest."""
            sds = torch.cat([self._root_rows(i, 0, gamma) for i in range(len(self.groupings))])
            return sds[number, None] / (error + sds.square().sum() - sds[number].square()).sqrt()

        for number, grouping in enumerate(self.groupings):
            r, se, lower, upper = self._sd(partial(ratio, number), number, level)
            share, lower, upper = (1 - 1 / (1 + each**2) for each in (r, lower, upper))
            lines[grouping.name] = share, 2 * r * se / (1 + r**2) ** 2, lower, upper
        return _table(lines)

    def tests(self) -> pd.DataFrame:
        """Drop each effect with its correlations; an intercept, with the slopes in its term."""
        factors, lines = self._random.factors, {}
        for number, (grouping, factor) in enumerate(zip(self.groupings, factors, strict=True)):
            raw = torch.linalg.solve(grouping.whiten, factor.columns)
            for block in grouping.blocks:
                for i in block:
                    name = grouping.effects[i]
                    dropped = block if name == "Intercept" else [i]
                    kept = [k for k in range(len(raw)) if k not in dropped]
                    others = [*factors[:number], *factors[number + 1 :]]
                    others += [_with_columns(factor, raw, kept)] if kept else []
                    lines[f"{name} | {grouping.name}"] = self.test_against(others)
        index = pd.Index(list(lines), name="term")
        return pd.DataFrame(list(lines.values()), index, ["chi2", "df", "p"])

    def test_against(self, factors: list[Factor]) -> tuple[float, int, float]:
        """The likelihood ratio against these factors alone, under the same approximation."""
        whole = self.maximum.solution
        smaller = self.maximum.full_problem.without_random()
        if factors:
            nodes = 1 if whole.nodes == 1 else self._random.nodes
            ordered = tuple(sorted(factors, key=lambda each: -each.effects))
            smaller = replace(smaller, random=RandomEffects(ordered, nodes))
        solution = solve(smaller)
        df = len(self.maximum.gamma) - sum(smaller.sizes)
        chi2 = max(2 * (whole.loglik - solution.loglik), 0.0) if solution.converged else math.nan
        return chi2, df, boundary_p(chi2, df)

    def _root_rows(self, number: int, rows: int | list[int], gamma: Tensor) -> Tensor:
        """Of a root of the covariance of one factor's effects, for its raw columns."""
        root = self.groupings[number].whiten.T @ self._random.roots(gamma)[number]
        return root[rows] * (self.unit_direction @ gamma).exp()

    def _with_covariance(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        gamma = self.maximum.gamma
        moves = torch.full_like(gamma, _STEP).diag()
        changes = [function(gamma + each) - function(gamma - each) for each in moves]
        jacobian = torch.stack(changes, 1) / (2 * _STEP)
        return function(gamma), jacobian @ self.maximum.inverse_schur @ jacobian.T

    def _sd(self, row: Callable[[Tensor], Tensor], number: int, level: float) -> Line:
        """The norm of ``row``. Its interval is Wald's for log(variance + c), so it can reach 0."""
        values, covariance = self._with_covariance(row)
        z, sd = critical_value(level), float(values.norm())
        if not sd:
            # The likelihood falls away from the boundary as a parabola in the standard deviation.
            return 0.0, math.nan, 0.0, z * math.sqrt(covariance.diagonal().max())
        se = math.sqrt(values @ covariance @ values) / sd
        # c is 0 for a variance that is well clear of zero.
        groups = self._random.factors[number].groups
        shifted = max(sd**2, 2 * sd * se * min(3, math.sqrt(groups / 2)))
        lower, upper = (
            sd**2 + shifted * math.expm1(side * z * 2 * sd * se / shifted) for side in (-1, 1)
        )
        return sd, se, math.sqrt(max(lower, 0)), math.sqrt(upper)

    def _correlation(self, rows: Callable[[Tensor], Tensor], level: float) -> Line:
        def cosine(gamma: Tensor) -> Tensor:
            a, b = rows(gamma)
            return (a @ b / (a.norm() * b.norm()))[None]

        r, variance = (float(each) for each in self._with_covariance(cosine))
        if not abs(r) < 1 - 1e-9:
            return r if math.isnan(r) else math.copysign(1, r), math.nan, -1.0, 1.0
        se = math.sqrt(variance)
        reach = critical_value(level) * se / (1 - r * r)
        return r, se, math.tanh(math.atanh(r) - reach), math.tanh(math.atanh(r) + reach)


def boundary_p(chi2: float, df: int) -> float:
    """Half chi-square on df - 1 and half on df: right for one variance, conservative for more."""
    if chi2 < 1e-8:
        return 1.0
    return float(chdtrc(df, chi2) + (chdtrc(df - 1, chi2) if df > 1 else 0)) / 2


def _with_columns(factor: Factor, raw: Tensor, kept: list[int]) -> Factor:
    free = raw.new_zeros(len(raw), len(raw))
    free[factor.entries[0], factor.entries[1]] = 1
    free, raw = free[kept][:, kept], raw[kept]
    gram = raw @ raw.T / raw.shape[1] * (free + free.T > 0)
    columns = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), raw, upper=False)
    return factor._replace(columns=columns, entries=free.nonzero().T)


def _table(lines: dict[str, Line]) -> pd.DataFrame:
    index = pd.Index(list(lines), name="name")
    return pd.DataFrame(list(lines.values()), index, ["estimate", "se", "lower", "upper"])
