"""Wald and likelihood-ratio tests, and profile-likelihood intervals."""

import math
from collections.abc import Sequence

import pandas as pd
import torch
from scipy.optimize import brentq
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.inputs.messages import listed, warn
from torchcpm.linear import refusals
from torchcpm.linear.design import Design
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference.checks.nesting import (
    adds_variance,
    comparable_loglik,
    constrained_loglik,
    no_effects,
    require_nested,
)
from torchcpm.linear.intervals import critical_value, joint_p
from torchcpm.linear.parts.part import FixedPart, Null
from torchcpm.linear.parts.variance_components import boundary_p

_CLUSTERS_PER_DF = 5


def anova(model: Model, test: str) -> pd.DataFrame:
    if test not in ("wald", "lr"):
        raise ValueError(f"test is {test!r}. Use 'wald' or 'lr'.")
    statistic = wald_statistic if test == "wald" else lr_statistic
    tests = {
        name: (statistic(model, nulls), _constraints(model, nulls).shape[1])
        for name, nulls in term_nulls(model).items()
    }
    return chi_square_table(model, tests)


def term_nulls(model: Model) -> dict[str, list[Null]]:
    """What each line of anova() tests."""
    lines: dict[str, list[Null]] = {}
    for part in model.parts.fixed:
        for name, columns in term_columns(part).items():
            null = Null(part, columns)
            lines[part.prefix + name] = _implied(model, null)
            lines |= {
                part.prefix + name + end: [own] for end, own in part.further_tests(null).items()
            }
    location = model.parts.location
    for name, columns in _overall_columns(location.design).items():
        lines[name] = _implied(model, Null(location, columns))
    if lines:
        lines["TOTAL"] = no_effects(model.parts)
    return lines


def term_columns(part: FixedPart) -> dict[str, list[int]]:
    hierarchy, groups = part.hierarchy, {}
    names = part.column_names
    for term in hierarchy.terms:
        # A main effect alone would depend on how its interactions are coded.
        family = hierarchy.family(term)
        groups[term.name] = [i for other in family for i in other.columns]
        if term.nonlinear:
            # An interaction may spell the same spline with other knots.
            own = {_spline_of(factor) for factor in term.factors} - {None}
            nonlinear = [
                f"{f}[nonlinear" for t in family for f in t.factors if _spline_of(f) in own
            ]
            groups[f"{term.name} nonlinear"] = [
                i for i in groups[term.name] if any(mark in names[i] for mark in nonlinear)
            ]
    return groups


def _overall_columns(design: Design) -> dict[str, list[int]]:
    """The columns of all non-linear terms, and of all interactions."""
    hierarchy = design.hierarchy
    nonlinear, products = set[int](), set[int]()
    opaque = False
    for term in hierarchy.terms:
        pieces = hierarchy.pieces[term.name]
        read = [variables for _, variables in pieces if variables]
        nonlinear.update(term.columns if len(set(read)) < len(read) else term.nonlinear)
        products.update(term.columns if len(frozenset().union(*read)) > 1 else ())
        # Another kind of basis has no column that is the straight line.
        basis = len(pieces) == 1 and len(term.columns) > 1 and term.name not in design.categories
        opaque |= basis and not term.nonlinear
    lines = {"TOTAL rcs and powers" if opaque else "TOTAL nonlinear": nonlinear}
    if not products and any(set(term.nonlinear) == nonlinear for term in hierarchy.terms):
        # A lone spline has this line already.
        lines = {}
    return {k: sorted(v) for k, v in {**lines, "TOTAL interaction": products}.items() if v}


def _implied(model: Model, null: Null) -> list[Null]:
    return [null, *(each for part in model.parts.fixed for each in part.further_nulls(null))]


def _constraints(model: Model, nulls: list[Null]) -> Tensor:
    """The combinations of gamma that are zero, as columns.

    They are those of a row whose scale is typical, so they do not depend on how a scale is coded.
    """
    found = []
    for part, columns, parallel in nulls:
        basis = torch.eye(len(part.suffixes), dtype=torch.float64, device=model.device)
        own = torch.kron(
            part.scaling.whiten[:, columns].contiguous(), basis[:, int(parallel) :].contiguous()
        )
        found.append(pad(own, (0, 0, part.start, len(model.maximum.gamma) - part.span.stop)))
    return torch.cat(found, 1)


def tested_coefficients(model: Model, nulls: list[Null]) -> tuple[Tensor, Tensor]:
    """Those of the raw columns that the nulls set to zero, and their covariance."""
    constraints = _constraints(model, nulls)
    covariance = constraints.T @ model.uncertainty.of_gamma @ constraints
    return model.maximum.gamma @ constraints, covariance


def _spline_of(factor: str) -> str | None:
    return factor.split(",")[0].rstrip(")") if factor.startswith("rcs(") else None


def chi_square_table(model: Model, tests: dict[str, tuple[float, int]]) -> pd.DataFrame:
    rows = [(chi2, df, joint_p(chi2, df, model.df)) for chi2, df in tests.values()]
    table = pd.DataFrame(
        rows, columns=["chi2", "df", "p"], index=pd.Index(list(tests), name="term")
    )
    if "survey" in model.features:
        table["denominator df"] = (model.df - table["df"] + 1).where(table["p"].notna())
        table["F"] = table["chi2"] * table["denominator df"] / (table["df"] * model.df)
    warn_of_few_clusters(model, table)
    return table


def warn_of_few_clusters(model: Model, table: pd.DataFrame) -> None:
    count = model.uncertainty.cluster_count
    doubtful = table.index[table["df"] * _CLUSTERS_PER_DF > (count or math.inf)]
    if model.df == math.inf and len(doubtful):
        warn(
            f"cluster: {count} clusters are too few to test {listed(doubtful)}. A test wants "
            f"{_CLUSTERS_PER_DF} for each degree of freedom, and is undefined with one or fewer.",
        )


def quadratic_form(model: Model, estimate: Tensor, covariance: Tensor) -> float:
    """estimate' inv(covariance) estimate; NaN where the covariance cannot have full rank."""
    root, failed = torch.linalg.cholesky_ex(covariance)
    if failed or len(estimate) >= (model.uncertainty.cluster_count or math.inf):
        return math.nan
    return float(estimate @ torch.cholesky_solve(estimate[:, None], root)[:, 0])


def wald_statistic(model: Model, nulls: list[Null]) -> float:
    basis = torch.linalg.qr(_constraints(model, nulls)).Q
    return quadratic_form(
        model, model.maximum.gamma @ basis, basis.T @ model.uncertainty.of_gamma @ basis
    )


def lr_statistic(model: Model, nulls: list[Null]) -> float:
    model.require(refusals.LR_TEST)
    return max(2 * (model.maximum.solution.loglik - constrained_loglik(model, nulls)), 0.0)


def lr_test(model: Model, other: Model) -> pd.Series:
    small, large = sorted((model, other), key=lambda each: len(each.maximum.gamma))
    for each in (small, large):
        each.require(refusals.LR_TEST)
    require_nested(small, large)
    chi2 = max(2 * (large.maximum.solution.loglik - comparable_loglik(small, large)), 0.0)
    df = len(large.maximum.gamma) - len(small.maximum.gamma)
    p = boundary_p(chi2, df) if adds_variance(small, large) else float(chdtrc(df, chi2))
    return pd.Series({"chi2": chi2, "df": df, "p": p})


def profile_intervals(model: Model, names: Sequence[str] | None, level: float) -> pd.DataFrame:
    model.require(refusals.PROFILE)
    known = model.parts.location.names
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"names: {listed(unknown)} is not a coefficient. Use {listed(known)}.")
    critical, rows = critical_value(level), []
    for column in map(known.index, names):
        limits = [_profile_limit(model, column, side * critical) for side in (-1, 1)]
        rows.append((float(model.beta[column]), *limits))
    return pd.DataFrame(rows, pd.Index(names, name="name"), ["estimate", "lower", "upper"])


def _profile_limit(model: Model, column: int, critical: float) -> float:
    centre = float(model.beta[column])
    reach = critical * math.sqrt(model.beta_covariance[column, column])

    def shortfall(share: float) -> float:
        if share == 0:
            return -abs(critical)
        drop = model.maximum.solution.loglik - constrained_loglik(
            model, [Null(model.parts.location, [column])], centre + share * reach
        )
        return math.sqrt(max(2 * drop, 0.0)) - abs(critical)

    for far in (1.1 * 2**power for power in range(8)):
        gap = shortfall(far)
        if math.isnan(gap):
            return math.nan
        if gap > 0:
            return centre + reach * float(brentq(shortfall, 0, far, xtol=1e-8))
    return math.copysign(math.inf, critical)
