"""Pool the fits to several imputed data sets, by Rubin's rules."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from torchcpm.inputs.messages import listed
from torchcpm.linear.intervals import critical_value
from torchcpm.linear.result import Fit
from torchcpm.links import link_key


def pool(fits: Iterable[Fit], level: float = 0.95, part: str = "location") -> pd.DataFrame:
    """A coefficient table whose errors include the variation between imputations.

    ``df`` is Rubin's, for the t intervals, and ``missing`` the share of the variance that is due
    to the missing values.

    Example:
        >>> filled = [data.fillna({"bmi": data["bmi"].quantile(q)}) for q in (0.4, 0.5, 0.6)]
        >>> list(torchcpm.pool(torchcpm.fit_formula("mercury ~ bmi", d) for d in filled).columns)
        ['estimate', 'se', 'df', 'p', 'lower', 'upper', 'missing']
    """
    critical_value(level)
    fits = list(fits)
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise ValueError("fits must hold two or more Fits. Pass one for each imputed data set.")
    if part == "random":
        raise ValueError("Variances are too skewed for Rubin's rules. Pool another part.")
    for number, fit in enumerate(fits):
        _require_one_model(fit, fits[0], f"fits[{number}]")
    tables = [fit.coef_table(part=part) for fit in fits]
    if not all(table.index.equals(tables[0].index) for table in tables):
        raise ValueError(
            f"The fits have other terms or levels in their {part} part. Fit one model to all."
        )
    estimates, errors = (pd.concat([t[k] for t in tables], axis=1) for k in ("estimate", "se"))
    estimate = estimates.mean(axis=1)
    between = (1 + 1 / len(fits)) * estimates.var(axis=1)
    se = np.sqrt((errors**2).mean(axis=1) + between)
    missing = between / se**2
    complete = min(fit._model.df for fit in fits)
    df = (len(fits) - 1) / missing**2
    if complete < np.inf:
        # Barnard and Rubin's, which never exceeds that of one fit.
        df = 1 / (1 / df + (complete + 3) / ((complete + 1) * complete * (1 - missing)))
    reach = se * stdtrit(df.clip(upper=1e10), (1 + level) / 2)
    p = 2 * stdtr(df.clip(upper=1e10), -abs(estimate / se))
    columns = {"estimate": estimate, "se": se, "df": df, "p": p}
    ends = {"lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame({**columns, **ends, "missing": missing})


def _require_one_model(fit: Fit, first: Fit, name: str) -> None:
    """Pooling averages coefficients, so they must mean the same in every fit."""

    def form(fit: Fit) -> tuple[Any, ...]:
        model = fit._model
        kinds = [part.name for part in model.parts], model.parts.grouping_columns
        return link_key(fit.link), fit.names, kinds, model.baselines.column

    if not fit.converged:
        raise ValueError(f"{name} did not converge. Remove the cause that it warned of.")
    if form(fit) != form(first):
        raise ValueError(
            f"{name} has another link, other terms or other strata. Fit one model to all."
        )
    if _learnt(fit) != _learnt(first):
        raise ValueError(
            f"{name} has other knots, scaling or categories, so its coefficients mean something "
            "else. Fix them in the formula, as in rcs(x, [20, 40, 60])."
        )
    own, firsts = fit.labels or [], first.labels or []
    shared = [[label for label in a if label in b] for a, b in ((own, firsts), (firsts, own))]
    if shared[0] != shared[1] or (len(shared[0]) < 2 and (own or firsts)):
        raise ValueError(
            f"{name} has the outcome's categories as {listed(own) or 'numbers'}, but fits[0] as "
            f"{listed(firsts) or 'numbers'}. A sign depends on their order, so give all the same."
        )


def _learnt(fit: Fit) -> str:
    """What the formula's transforms learnt from the data."""
    designs = fit._model.parts.designs
    return repr(
        [
            ({k: v for k, v in d.state.items() if k not in d.categories}, d.categories)
            for d in designs
        ]
    )
