"""Pooled coefficients and tests."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.messages import warn
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference.checks import hypotheses
from torchcpm.linear.inference.comparisons import contrasts
from torchcpm.linear.inference.estimates import Estimate
from torchcpm.linear.intervals import critical_value
from torchcpm.linear.pooling.members import covariance_kind, read_fits
from torchcpm.linear.pooling.rubin import JointTest, Pooled, Scale
from torchcpm.linear.pooling.tables import pooled_table
from torchcpm.linear.result import Fit


def pool(fits: Iterable[Fit], level: float = 0.95, part: str = "location") -> pd.DataFrame:
    """A coefficient table whose errors include the variation between imputations.

    ``df`` is Rubin's, for the t intervals, and ``missing`` the share of the variance that is due
    to the missing values. :class:`PooledFit` answers a fit's other questions too.

    Example:
        >>> filled = [data.fillna({"bmi": data["bmi"].quantile(q)}) for q in (0.4, 0.5, 0.6)]
        >>> list(torchcpm.pool(torchcpm.fit_formula("mercury ~ bmi", d) for d in filled).columns)
        ['estimate', 'se', 'df', 'p', 'lower', 'upper', 'missing']
    """
    critical_value(level)
    fits = read_fits(fits)
    if part == "random":
        raise ValueError(
            "Variances are too skewed for these symmetric intervals. Use "
            "PooledFit(fits).coef_table(part='random')."
        )
    kinds = [covariance_kind(fit._model) for fit in fits]
    if any(kind != kinds[0] for kind in kinds):
        warn("The fits differ in their kind of covariance. Give all the same options.")
    return coefficient_table(fits, level, part)


def coefficient_table(fits: Sequence[Fit], level: float, part: str) -> pd.DataFrame:
    tables = [fit.coef_table(level, part) for fit in fits]
    if not all(table.index.equals(tables[0].index) for table in tables):
        raise _unlike(part)
    dfs = [fit._model.df for fit in fits]
    if part == "random":
        table = pooled_table(tables, Scale.plain(), level, dfs)
        is_sd = table.index.str.startswith("sd(")
        table["lower"] = table["lower"].clip(lower=np.where(is_sd, 0, -1))
        table["upper"] = table["upper"].clip(upper=np.where(is_sd, np.inf, 1))
        return table
    estimates, errors = (
        torch.tensor(np.stack([table[name] for table in tables])) for name in ("estimate", "se")
    )
    found = Pooled.of(estimates, errors.square(), min(dfs))
    margin = found.margin((1 - level) / 2)
    columns = {
        "estimate": found.value,
        "se": found.variance.sqrt(),
        "df": found.df,
        "p": found.p,
        "lower": found.value - margin,
        "upper": found.value + margin,
        "missing": found.missing,
    }
    return pd.DataFrame({name: each.numpy() for name, each in columns.items()}, tables[0].index)


def total_covariance(values: Tensor, covariances: Tensor) -> Tensor:
    """From the imputations' values (m, k) and covariances (m, k, k)."""
    count, deviations = len(values), values - values.mean(0)
    return covariances.mean(0) + (1 + 1 / count) / (count - 1) * deviations.T @ deviations


def anova(models: Sequence[Model], lines: Sequence[str] | None = None) -> pd.DataFrame:
    for model in models:
        for part, first in zip(model.parts.fixed, models[0].parts.fixed, strict=True):
            if part.names != first.names:
                raise _unlike(part.name)
    nulls, tests = [hypotheses.term_nulls(model) for model in models], {}
    for name in lines or nulls[0]:
        pairs = zip(models, nulls, strict=True)
        each = [hypotheses.tested_coefficients(model, own[name]) for model, own in pairs]
        values, covariances = map(torch.stack, zip(*each, strict=True))
        tests[name] = JointTest.of(values, covariances, min(model.df for model in models))
    return _test_table(models[0], tests)


def contrast_test(models: Sequence[Model], differences: Sequence[Estimate]) -> pd.Series:
    values = torch.stack([each.value.flatten() for each in differences])
    pairs = zip(models, differences, strict=True)
    covariances = torch.stack([model.uncertainty.covariance(own.gradient) for model, own in pairs])
    # Averaging the covariances could raise their rank, so one fit says how many contrasts count.
    eigenvalues, directions = contrasts.independent_directions(covariances[0])
    contrasts.require_some_difference(eigenvalues)
    test = JointTest.of(
        values @ directions,
        directions.T @ covariances @ directions,
        min(model.df for model in models),
    )
    return _test_table(models[0], {"contrast": test}).iloc[0].rename(None)


def _test_table(model: Model, tests: Mapping[str, JointTest]) -> pd.DataFrame:
    index = pd.Index(list(tests), name="term")
    table = pd.DataFrame(list(tests.values()), index, ["chi2", "df", "p", "denominator df", "F"])
    hypotheses.warn_of_few_clusters(model, table)
    return table


def _unlike(part: str) -> ValueError:
    return ValueError(
        f"The fits have other terms or levels in their {part} part. Fit one model to all."
    )
