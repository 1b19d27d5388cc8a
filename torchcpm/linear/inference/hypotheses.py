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
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.fitted.parts import Part
from torchcpm.linear.inference.nesting import (
    Null,
    adds_variance,
    comparable_loglik,
    constrained_loglik,
    require_nested,
)
from torchcpm.linear.inference.variance_tests import boundary_p, each_variance
from torchcpm.linear.inference.variances import require_random
from torchcpm.linear.intervals import critical_value, joint_p

_CLUSTERS_PER_DF = 5


def anova(model: Model, test: str) -> pd.DataFrame:
    if test not in ("wald", "lr"):
        raise ValueError(f"test is {test!r}. Use 'wald' or 'lr'.")
    lines: dict[str, list[Null]] = {}
    for kind, part in model.parts.items():
        mark = "" if kind == "location" else f"{kind}: "
        for name, columns in term_columns(part).items():
            lines[mark + name] = [Null(kind, columns), *_varying_too(model, kind, columns)]
            if kind == "nominal" and len(part.suffixes) > 1:
                lines[f"{mark}{name} non-parallel"] = [Null(kind, columns, parallel=True)]
    for name, columns in _overall_columns(model).items():
        lines[name] = [Null("location", columns), *_varying_too(model, "location", columns)]
    if lines:
        lines["TOTAL"] = everything(model)
    statistic = wald_statistic if test == "wald" else lr_statistic
    tests = {k: (statistic(model, v), _constraints(model, v).shape[1]) for k, v in lines.items()}
    return chi_square_table(model, tests)


def everything(model: Model) -> list[Null]:
    return [Null(kind, list(range(len(part.columns)))) for kind, part in model.parts.items()]


def term_columns(part: Part) -> dict[str, list[int]]:
    hierarchy, groups = part.hierarchy, {}
    names = [part.design.names[i] for i in part.columns]
    for term in hierarchy.terms:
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
    return groups


def _overall_columns(model: Model) -> dict[str, list[int]]:
    """The columns of all bends, and of all interactions."""
    hierarchy, bends, products, opaque = model.design.hierarchy, set[int](), set[int](), False
    categories = getattr(model.design, "categories", {})
    for term in hierarchy.terms:
        pieces = hierarchy.pieces[term.name]
        read = [variables for _, variables in pieces if variables]
        bends.update(term.columns if len(set(read)) < len(read) else term.nonlinear)
        products.update(term.columns if len(frozenset().union(*read)) > 1 else ())
        # Another kind of basis has no column that is the straight line.
        basis = len(pieces) == 1 and len(term.columns) > 1 and term.name not in categories
        opaque |= basis and not term.nonlinear
    lines = {"TOTAL rcs and powers" if opaque else "TOTAL nonlinear": bends}
    if not products and any(set(term.nonlinear) == bends for term in hierarchy.terms):
        # A lone spline has this line already.
        lines = {}
    return {k: sorted(v) for k, v in {**lines, "TOTAL interaction": products}.items() if v}


def _varying_too(model: Model, kind: str, columns: list[int]) -> list[Null]:
    if kind != "location" or "varying" not in model.parts:
        return []
    varying = [i for i, own in enumerate(model.parts["varying"].columns) if own in columns]
    return [Null("varying", varying)] if varying else []


def _constraints(model: Model, nulls: list[Null]) -> Tensor:
    """The combinations of gamma that are zero, as columns.

    They are those of a row whose scale is typical, so they do not depend on how a scale is coded.
    """
    found = []
    for kind, columns, parallel in nulls:
        part, span = model.parts[kind], model.spans[kind]
        basis = torch.eye(len(part.suffixes), dtype=torch.float64, device=model.device)[
            :, int(parallel) :
        ]
        own = torch.kron(part.scaling.whiten[:, columns].contiguous(), basis.contiguous())
        found.append(pad(own, (0, 0, span.start, len(model.gamma) - span.stop)))
    return torch.cat(found, 1)


def _spline_of(factor: str) -> str | None:
    return factor.split(",")[0].rstrip(")") if factor.startswith("rcs(") else None


def chi_square_table(model: Model, tests: dict[str, tuple[float, int]]) -> pd.DataFrame:
    rows = [(chi2, df, joint_p(chi2, df, model.df)) for chi2, df in tests.values()]
    table = pd.DataFrame(
        rows, columns=["chi2", "df", "p"], index=pd.Index(list(tests), name="term")
    )
    count = model.cluster_count
    if (
        model.df == math.inf
        and count is not None
        and (doubtful := table.index[table["df"] * _CLUSTERS_PER_DF > count]).size
    ):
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


def wald_statistic(model: Model, nulls: list[Null]) -> float:
    basis = torch.linalg.qr(_constraints(model, nulls)).Q
    return quadratic_form(model, model.gamma @ basis, basis.T @ model.gamma_covariance @ basis)


def lr_statistic(model: Model, nulls: list[Null]) -> float:
    require_likelihood(model, "A likelihood-ratio test")
    return max(2 * (model.solution.loglik - constrained_loglik(model, nulls)), 0.0)


def lr_test(model: Model, other: Model) -> pd.Series:
    small, large = sorted((model, other), key=lambda each: len(each.gamma))
    for each in (small, large):
        require_likelihood(each, "A likelihood-ratio test")
    require_nested(small, large)
    chi2 = max(2 * (large.solution.loglik - comparable_loglik(small, large)), 0.0)
    df = len(large.gamma) - len(small.gamma)
    p = boundary_p(chi2, df) if adds_variance(small, large) else float(chdtrc(df, chi2))
    return pd.Series({"chi2": chi2, "df": df, "p": p})


def variance_tests(model: Model) -> pd.DataFrame:
    require_random(model)
    require_likelihood(model, "A likelihood-ratio test")
    return each_variance(model)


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
    model.require_rows(what)
    if model.robust:
        raise ValueError(
            f"{what} is invalid under robust or cluster covariance, which does not trust the "
            "likelihood. Use Wald tests and intervals: anova() and coef_table()."
        )
    if model.ridge:
        raise ValueError(f"{what} is invalid under a ridge penalty. Fit with ridge=0, or use Wald.")
    if not model.solution.converged:
        raise ValueError(f"{what} needs a converged fit. Remove the cause that the fit warned of.")


def _profile_limit(model: Model, column: int, critical: float) -> float:
    centre = float(model.beta[column])
    reach = critical * math.sqrt(model.beta_covariance[column, column])

    def shortfall(share: float) -> float:
        if share == 0:
            return -abs(critical)
        drop = model.solution.loglik - constrained_loglik(
            model, [Null("location", [column])], centre + share * reach
        )
        return math.sqrt(max(2 * drop, 0.0)) - abs(critical)

    for far in (1.1 * 2**power for power in range(8)):
        gap = shortfall(far)
        if math.isnan(gap):
            return math.nan
        if gap > 0:
            return centre + reach * float(brentq(shortfall, 0, far, xtol=1e-8))
    return math.copysign(math.inf, critical)
