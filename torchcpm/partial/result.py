"""The coefficients of x, as users see them."""

from typing import Any

import pandas as pd
from torch import Tensor

from torchcpm.linear.intervals import as_ratios, wald_table
from torchcpm.links import Link, get_link, link_state
from torchcpm.pickling import Versioned


class PartiallyLinearFit(Versioned):
    """What :func:`fit_partially_linear` returns.

    Attributes:
        beta, se, cov: Float64 tensors (p,), (p,) and (p, p), for the columns of x.
        names: Those columns' names.
        remaining: The share of each column's variance that is left given z.
        n, converged, link: As in :class:`Fit`.

    Example:
        >>> rows = data[:600]
        >>> adjusted = torchcpm.fit_partially_linear(
        ...     rows["age"], rows[["sex", "ethnicity"]], rows["mercury"], steps=20
        ... )
        >>> bool(adjusted.remaining["age"] > 0.9), list(adjusted.coef_table().index)
        (True, ['age'])
    """

    def __init__(self, beta: Tensor, cov: Tensor, remaining: pd.Series, n: int, link: Link) -> None:
        self.beta, self.cov, self.se = beta, cov, cov.diagonal().sqrt()
        self.names: list[str] = list(remaining.index)
        self.remaining, self.n, self.link = remaining, n, link
        self.converged = bool(self.se.isfinite().all())

    def _state(self) -> dict[str, Any]:
        return {**vars(self), "link": link_state(self.link)}

    def _restore(self, state: dict[str, Any], version: int) -> None:
        vars(self).update(state, link=get_link(state["link"]))

    def __repr__(self) -> str:
        table = self.coef_table().assign(remaining=self.remaining).to_string()
        return f"Partially linear model of {self.n:,} rows, link {self.link.name}\n{table}"

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Wald inference, a line for each column of x."""
        return wald_table(self.names, self.beta, self.cov.diagonal(), level)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The odds or hazard ratio for one unit of each column of x."""
        table = self.coef_table(level)
        return as_ratios(table, self.link)[["measure", "estimate", "lower", "upper", "p"]]
