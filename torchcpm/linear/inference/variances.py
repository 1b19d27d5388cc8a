"""The random effects' variances, and each group's own effects."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.linear import intervals
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.random_rows import shift_of
from torchcpm.links import link_key

_ERROR_VARIANCES = {
    "logit": math.pi**2 / 3,
    "probit": 1.0,
    "cloglog": math.pi**2 / 6,
    "loglog": math.pi**2 / 6,
}
_STEP = 1e-6
Line = tuple[float, float, float, float]


def require_random(model: Model) -> None:
    if not model.groupings:
        raise ValueError("The fit has no random effects. Add a term such as (1 | id), or groups=.")


def random_table(model: Model, level: float) -> pd.DataFrame:
    lines = {}
    for number, grouping in enumerate(model.groupings):
        names, start = grouping.effects, 0

        def root(gamma: Tensor, number: int = number) -> Tensor:
            return _raw_roots(model, gamma)[number]

        for intercept, design in grouping.terms:
            block = range(start, start := start + intercept + (len(design.names) if design else 0))
            for i in block:
                line = _sd(model, lambda gamma, i=i: root(gamma)[i], len(grouping.labels[0]), level)  # type: ignore[misc]
                lines[f"sd({names[i]} | {grouping.name})"] = line
            for i, j in combinations(block, 2):
                line = _correlation(model, lambda gamma, at=(i, j): root(gamma)[[*at]], level)  # type: ignore[misc]
                lines[f"cor({names[i]}, {names[j]} | {grouping.name})"] = line
    return _table(lines)


def intraclass(model: Model, level: float) -> pd.DataFrame:
    require_random(model)
    if reason := why_no_intraclass(model):
        raise ValueError(
            f"There is no one intraclass correlation: {reason}. See coef_table(part='random')."
        )
    error, lines = _ERROR_VARIANCES[link_key(model.link)], {}
    for number, grouping in enumerate(model.groupings):

        def ratio(gamma: Tensor, number: int = number) -> Tensor:
            """The factor's standard deviation over that of all the rest."""
            sds = torch.cat(_raw_roots(model, gamma))[:, 0]
            return sds[number, None] / (error + sds.square().sum() - sds[number].square()).sqrt()

        r, se, lower, upper = _sd(model, ratio, len(grouping.labels[0]), level)
        share, lower, upper = (1 - 1 / (1 + each**2) for each in (r, lower, upper))
        lines[grouping.name] = share, 2 * r * se / (1 + r**2) ** 2, lower, upper
    return _table(lines)


def why_no_intraclass(model: Model) -> str | None:
    if any(each.effects != ["Intercept"] for each in model.groupings):
        return "with random slopes it depends on the predictors"
    if "scale" in model.parts:
        return "with scale terms it depends on the predictors"
    return None if link_key(model.link) in _ERROR_VARIANCES else "the link has no known variance"


def group_effects(model: Model, level: float) -> pd.DataFrame:
    require_random(model)
    tables, covariance = [], model.covariance
    for grouping in model.groupings:
        d, count = len(grouping.effects), len(grouping.labels[0])
        every = torch.arange(count * d, device=model.device)
        columns, codes = [], []
        for each in model.groupings:
            own = each is grouping
            columns.append(each.whiten[:, every % len(each.whiten)] * own)
            codes.append(every // d * own)
        found, unit = shift_of(model, columns, codes), model.unit(model.gamma)
        estimate, slope = found["shift"][:, 0] * unit, found["shift slope"] * unit
        if "scale" in model.parts:
            slope[:, model.spans["scale"]] += estimate[:, None] * model.scale_centre
        variance = torch.full_like(estimate, torch.nan)
        if covariance is not None:
            variance = (slope @ covariance.gamma * slope).sum(1)
        at = {
            "factor": np.full(count * d, grouping.name, object),
            "group": np.repeat([":".join(each) for each in zip(*grouping.labels, strict=True)], d),
            "effect": np.tile(grouping.effects, count),
        }
        tables.append(
            queries.long_table(None, at, intervals.symmetric_interval(estimate, variance, level))
        )
    return pd.concat(tables, ignore_index=True)


def _raw_roots(model: Model, gamma: Tensor) -> list[Tensor]:
    """For each factor, a root of the covariance of its raw columns' effects."""
    assert model.problem.random is not None
    pairs = zip(model.groupings, model.problem.random.roots(gamma), strict=True)
    return [each.whiten.T @ root * model.unit(gamma) for each, root in pairs]


def _with_covariance(model: Model, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    gamma, moves = model.gamma, model.gamma.new_full(model.gamma.shape, _STEP).diag()
    jacobian = torch.stack([function(gamma + each) - function(gamma - each) for each in moves], 1)
    return function(gamma), jacobian @ model.inverse_schur @ jacobian.T / (2 * _STEP) ** 2


def _sd(model: Model, row: Callable[[Tensor], Tensor], groups: int, level: float) -> Line:
    """The norm of ``row``. Its interval is Wald's for log(variance + c), so it can reach zero."""
    (values, covariance), z = _with_covariance(model, row), intervals.critical_value(level)
    sd = float(values.norm())
    if not sd:
        # The likelihood falls away from the boundary as a parabola in the standard deviation.
        return 0.0, math.nan, 0.0, z * math.sqrt(covariance.diagonal().max())
    se = math.sqrt(values @ covariance @ values) / sd
    # c is 0 for a variance that is well clear of zero.
    shifted = max(sd**2, 2 * sd * se * min(3, math.sqrt(groups / 2)))
    lower, upper = (
        sd**2 + shifted * math.expm1(side * z * 2 * sd * se / shifted) for side in (-1, 1)
    )
    return sd, se, math.sqrt(max(lower, 0)), math.sqrt(upper)


def _correlation(model: Model, rows: Callable[[Tensor], Tensor], level: float) -> Line:
    def cosine(gamma: Tensor) -> Tensor:
        a, b = rows(gamma)
        return (a @ b / (a.norm() * b.norm()))[None]

    r, variance = (float(each) for each in _with_covariance(model, cosine))
    if not abs(r) < 1 - 1e-9:
        return r if math.isnan(r) else math.copysign(1, r), math.nan, -1.0, 1.0
    se = math.sqrt(variance)
    reach = intervals.critical_value(level) * se / (1 - r * r)
    return r, se, math.tanh(math.atanh(r) - reach), math.tanh(math.atanh(r) + reach)


def _table(lines: dict[str, Line]) -> pd.DataFrame:
    return pd.DataFrame(
        list(lines.values()),
        pd.Index(list(lines), name="name"),
        ["estimate", "se", "lower", "upper"],
    )
