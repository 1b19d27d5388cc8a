"""Pool the fits to several imputed data sets, by Rubin's rules."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from torchcpm.linear.fit_result import Fit
from torchcpm.linear.intervals import critical_value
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
    tables = [fit.coef_table(part=part) for fit in fits]
    for number, (fit, table) in enumerate(zip(fits, tables, strict=True)):
        if not fit.converged:
            raise ValueError(
                f"fits[{number}] did not converge. Remove the cause that it warned of."
            )
        if link_key(fit.link) != link_key(fits[0].link) or not table.index.equals(tables[0].index):
            raise ValueError(
                f"fits[{number}] has another link or other terms. Fit one model to all."
            )
        if _bases(fit) != _bases(fits[0]):
            raise ValueError(
                f"fits[{number}] has other knots, scaling or categories, so its coefficients mean "
                "something else. Fix them in the formula, as in rcs(x, [20, 40, 60])."
            )
    estimates, errors = (pd.concat([t[k] for t in tables], axis=1) for k in ("estimate", "se"))
    estimate, between = estimates.mean(axis=1), (1 + 1 / len(fits)) * estimates.var(axis=1)
    se = np.sqrt((errors**2).mean(axis=1) + between)
    missing, complete = between / se**2, min(fit._model.df for fit in fits)
    df = (len(fits) - 1) / missing**2
    if complete < np.inf:
        # Barnard and Rubin's, which never exceeds that of one fit.
        df = 1 / (1 / df + (complete + 3) / ((complete + 1) * complete * (1 - missing)))
    reach = se * stdtrit(df.clip(upper=1e10), (1 + level) / 2)
    p = 2 * stdtr(df.clip(upper=1e10), -abs(estimate / se))
    columns = {"estimate": estimate, "se": se, "df": df, "p": p}
    ends = {"lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame({**columns, **ends, "missing": missing})


def _bases(fit: Fit) -> str:
    """What the formula's transforms learnt from the data."""
    learnt = [(getattr(d, "state", {}), getattr(d, "categories", {})) for d in fit._model.designs]
    return repr([({k: v for k, v in state.items() if k not in c}, c) for state, c in learnt])
