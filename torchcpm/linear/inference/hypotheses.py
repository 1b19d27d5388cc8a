"""Wald and likelihood-ratio tests, and profile-likelihood intervals."""

import math
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import torch
from scipy.optimize import brentq
from scipy.special import chdtrc
from torch import Tensor

from torchcpm.inputs.messages import listed, warn
from torchcpm.linear.fitted.faults import ConvergenceWarning
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference.queries import critical_value
from torchcpm.linear.solver.maximise import solve
from torchcpm.links import link_key

_CLUSTERS_PER_DF = 5


def anova(model: Model, test: str) -> pd.DataFrame:
    if test not in ("wald", "lr"):
        raise ValueError(f"test is {test!r}. Use 'wald' or 'lr'.")
    hierarchy, names, groups = model.design.hierarchy, model.design.names, {}
    terms = hierarchy.terms
    for term in terms:
        # A main effect alone would depend on how its interactions are coded.
        family = hierarchy.family(term)
        groups[term.name] = [i for other in family for i in other.columns]
        if term.nonlinear:
            # An interaction may spell the same spline with other knots.
            own = {_spline_of(factor) for factor in term.factors} - {None}
            bends = [f"{f}[nonlinear" for t in family for f in t.factors if _spline_of(f) in own]
            groups[f"{term.name} nonlinear"] = [
                i for i in groups[term.name] if any(bend in names[i] for bend in bends)
            ]
    if terms:
        groups["TOTAL"] = list(range(len(model.beta)))
    statistic = wald_statistic if test == "wald" else lr_statistic
    return chi_square_table(model, {k: (statistic(model, v), len(v)) for k, v in groups.items()})


def _spline_of(factor: str) -> str | None:
    return factor.split(",")[0].rstrip(")") if factor.startswith("rcs(") else None


def chi_square_table(model: Model, tests: dict[str, tuple[float, int]]) -> pd.DataFrame:
    rows = [(chi2, df, float(chdtrc(df, chi2))) for chi2, df in tests.values()]
    table = pd.DataFrame(
        rows, columns=["chi2", "df", "p"], index=pd.Index(list(tests), name="term")
    )
    count = model.cluster_count
    if count is not None and (doubtful := table.index[table["df"] * _CLUSTERS_PER_DF > count]).size:
        warn(
            f"cluster: {count} clusters are too few to test {listed(doubtful)}. A test wants "
            f"{_CLUSTERS_PER_DF} for each degree of freedom, and is undefined with one or fewer.",
        )
    return table


def quadratic_form(model: Model, estimate: Tensor, covariance: Tensor) -> float:
    """estimate' inv(covariance) estimate; NaN where the covariance cannot have full rank."""
    root, failed = torch.linalg.cholesky_ex(covariance)
    if failed or len(estimate) >= (model.cluster_count or math.inf):
        return math.nan
    return float(estimate @ torch.cholesky_solve(estimate[:, None], root)[:, 0])


def wald_statistic(model: Model, columns: list[int]) -> float:
    basis = torch.linalg.qr(model.scaling.whiten[:, columns]).Q
    return quadratic_form(model, model.gamma @ basis, basis.T @ model.gamma_covariance @ basis)


def lr_statistic(model: Model, columns: list[int]) -> float:
    require_likelihood(model, "A likelihood-ratio test")
    return max(2 * (model.solution.loglik - _constrained_loglik(model, columns, 0.0)), 0.0)


def lr_test(model: Model, other: Model) -> pd.Series:
    small, large = sorted((model, other), key=lambda each: len(each.beta))
    for each in (small, large):
        require_likelihood(each, "A likelihood-ratio test")
    _require_nested(small, large)
    chi2 = max(2 * (large.solution.loglik - small.solution.loglik), 0.0)
    df = len(large.beta) - len(small.beta)
    return pd.Series({"chi2": chi2, "df": df, "p": float(chdtrc(df, chi2))})


def profile_intervals(model: Model, names: Sequence[str] | None, level: float) -> pd.DataFrame:
    require_likelihood(model, "A profile interval")
    known = model.design.names
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"names: {listed(unknown)} is not a coefficient. Use {listed(known)}.")
    critical, rows = critical_value(level), []
    for column in map(known.index, names):
        limits = [_profile_limit(model, column, side * critical) for side in (-1, 1)]
        rows.append((float(model.beta[column]), *limits))
    return pd.DataFrame(rows, pd.Index(names, name="name"), ["estimate", "lower", "upper"])


def require_likelihood(model: Model, what: str) -> None:
    if model.robust:
        raise ValueError(
            f"{what} is invalid under robust or cluster covariance, which does not trust the "
            "likelihood. Use Wald tests and intervals: anova() and coef_table()."
        )
    if model.ridge:
        raise ValueError(f"{what} is invalid under a ridge penalty. Fit with ridge=0, or use Wald.")
    if not model.solution.converged:
        raise ValueError(f"{what} needs a converged fit. Remove the cause that the fit warned of.")


def _constrained_loglik(model: Model, columns: list[int], value: float) -> float:
    """The greatest log-likelihood with the given coefficients held at ``value``."""
    problem, constraints = model.candidates, model.scaling.whiten[:, columns]
    basis, upper = torch.linalg.qr(constraints, mode="complete")
    offset = problem.offset
    if value:
        offset = problem.eta(basis[:, 0] * (value / upper[0, 0]))
    solution = solve(replace(problem, Z=basis[:, len(columns) :].T @ problem.Z, offset=offset))
    if not solution.converged:
        held = listed(model.design.names[i] for i in columns)
        warn(f"The fit with {held} held fixed did not converge.", ConvergenceWarning)
        return math.nan
    return solution.loglik


def _profile_limit(model: Model, column: int, critical: float) -> float:
    centre = float(model.beta[column])
    reach = critical * math.sqrt(model.beta_covariance[column, column])

    def shortfall(share: float) -> float:
        if share == 0:
            return -abs(critical)
        drop = model.solution.loglik - _constrained_loglik(model, [column], centre + share * reach)
        return math.sqrt(max(2 * drop, 0.0)) - abs(critical)

    for far in (1.1 * 2**power for power in range(8)):
        gap = shortfall(far)
        if math.isnan(gap):
            return math.nan
        if gap > 0:
            return centre + reach * float(brentq(shortfall, 0, far, xtol=1e-8))
    return math.copysign(math.inf, critical)


def _require_nested(small: Model, large: Model) -> None:
    def by_row(model: Model, values: Tensor | None, default: float) -> Tensor:
        if values is None:
            return large.gamma.new_full((len(model.problem),), default)
        return model.sample.unsorted(values).to(large.device).double()

    def outcome(model: Model) -> Tensor:
        problem = model.candidates
        return torch.stack(
            [by_row(model, v, 1) for v in (problem.first, problem.last, problem.weights)]
        )

    if link_key(small.link) != link_key(large.link):
        raise ValueError("The fits have different links, so are not nested. Use compare_links().")
    if len(small.problem) != len(large.problem) or not torch.equal(outcome(small), outcome(large)):
        raise ValueError(
            f"The fits differ in their rows ({len(small.problem):,} and {len(large.problem):,}), "
            "outcomes, bounds or weights. Drop rows with missing values before fitting either."
        )
    shift = by_row(small, small.problem.offset, 0) - by_row(large, large.problem.offset, 0)
    inner = torch.cat([by_row(small, small.problem.Z, 0), shift[None]])
    outer = by_row(large, large.problem.Z, 0)
    # The larger fit's predictors are orthonormal under the weights.
    weights = by_row(large, large.problem.weights, 1) / large.problem.total_weight
    left_over = inner - (inner * weights) @ outer.T @ outer
    if len(small.beta) == len(large.beta) or (left_over.square() @ weights).max() > 1e-8:
        raise ValueError(
            "The fits are not nested: one must have fewer predictors, all within the other's. "
            "Compare their aic instead."
        )
