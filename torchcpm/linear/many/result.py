"""Many fits, as users see them."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc
from torch import Tensor

from torchcpm.linear.intervals import joint_p, wald_table
from torchcpm.pickling import Versioned


class ManyFits(Versioned):
    """What :func:`fit_many` returns, for m fits and p coefficients.

    Attributes:
        beta, se, cov: Float64 tensors (m, p), (m, p) and (m, p, p).
        loglik, converged, n: Tensors (m,); ``n`` counts the rows that each fit has.
        df: (m,), each fit's degrees of freedom under a survey's design; otherwise infinite.
        names, outcomes: The coefficients' names; and the outcomes', or in a scan the candidates'.
        status: A Series of ``"ok"``, or else why there is no fit and its numbers are NaN.
        n_dropped: The rows that a missing shared predictor removed from every fit.

    Example:
        >>> many = torchcpm.fit_many("age + sex", ["mercury", "bmi"], data=data)
        >>> many.beta.shape, many.status.to_dict()
        (torch.Size([2, 2]), {'mercury': 'ok', 'bmi': 'ok'})
    """

    def __init__(
        self,
        names: list[str],
        terms: dict[str, list[int]],
        status: pd.Series,
        estimates: tuple[Tensor, Tensor, Tensor, Tensor],
        n_dropped: int,
        df: Tensor | None = None,
        cluster_counts: Tensor | None = None,
    ) -> None:
        self.names, self._terms, self.status, self.n_dropped = names, terms, status, n_dropped
        self.beta, self.cov, self.loglik, self.n = estimates
        self.outcomes, self.se = list(status.index), self.cov.diagonal(0, 1, 2).sqrt()
        self.converged = self.loglik.isfinite()
        unlimited = torch.full_like(self.loglik, math.inf)
        self.df = unlimited if df is None else df
        self._cluster_counts = unlimited if cluster_counts is None else cluster_counts

    def _state(self) -> dict[str, Any]:
        return vars(self)

    def _restore(self, state: dict[str, Any], version: int) -> None:
        unlimited = torch.full_like(state["loglik"], math.inf)
        vars(self).update({"df": unlimited, "_cluster_counts": unlimited} | state)

    def __repr__(self) -> str:
        sizes = f"outcomes={len(self.outcomes)}, predictors={len(self.names)}"
        return f"ManyFits({sizes}, converged={int(self.converged.sum())})"

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """A line for each fit and coefficient. A survey's fits also have their ``df``.

        ``fdr`` is Benjamini and Hochberg's adjusted p-value, across the fits for one coefficient.
        """
        names = np.array(self.names * len(self.outcomes), dtype=object)
        beta, variance = self.beta.flatten(), self.se.flatten() ** 2
        df = self.df.cpu().numpy().repeat(len(self.names))
        groups = pd.Series(df).groupby(df, dropna=False).indices
        tables = [
            wald_table(names[own].tolist(), beta[own], variance[own], level, value)
            for value, own in groups.items()
        ]
        table = pd.concat(tables).iloc[np.concatenate(list(groups.values())).argsort()]
        return self._tidy(table.assign(df=df) if self._is_survey else table)

    def anova(self) -> pd.DataFrame:
        """Wald tests as in :meth:`Fit.anova`, a line for each fit and term, with ``fdr``."""
        chi2 = self.beta.new_empty(len(self.outcomes), len(self._terms))
        for i, columns in enumerate(self._terms.values()):
            z, se = (self.beta / self.se)[:, columns], self.se[:, columns]
            correlation = self.cov[:, columns][:, :, columns] / se[:, None] / se[..., None]
            root, failed = torch.linalg.cholesky_ex(correlation)
            half = torch.linalg.solve_triangular(root, z[..., None], upper=False)
            singular = (failed > 0) | (len(columns) >= self._cluster_counts)
            chi2[:, i] = half.square().sum((1, 2)).masked_fill(singular, torch.nan)
        df = [len(columns) for columns in self._terms.values()] * len(self.outcomes)
        index = pd.Index(list(self._terms) * len(self.outcomes), name="term")
        table = pd.DataFrame({"chi2": chi2.flatten().cpu().numpy(), "df": df}, index)
        if not self._is_survey:
            return self._tidy(table.assign(p=chdtrc(table["df"], table["chi2"])))
        design_df = self.df.cpu().numpy().repeat(len(self._terms))
        table["p"] = list(map(joint_p, table["chi2"], table["df"], design_df))
        table["denominator df"] = (design_df - table["df"] + 1).where(table["p"].notna())
        table["F"] = table["chi2"] * table["denominator df"] / (table["df"] * design_df)
        return self._tidy(table)

    @property
    def _is_survey(self) -> bool:
        return not self.df.isinf().all()

    def _tidy(self, table: pd.DataFrame) -> pd.DataFrame:
        # Importing it takes most of a second, which other users should not pay.
        from scipy.stats import false_discovery_control

        p = table["p"].to_numpy().reshape(len(self.outcomes), -1)
        fdr = np.full_like(p, np.nan)
        for i, known in enumerate(~np.isnan(p.T)):
            fdr[known, i] = false_discovery_control(p[known, i]) if known.any() else []
        status = self.status.repeat(p.shape[1])
        table = table.reset_index().assign(
            fdr=fdr.ravel(), n=self.n.cpu().numpy().repeat(p.shape[1]), status=status.to_numpy()
        )
        table.insert(0, self.status.index.name, status.index.to_flat_index())
        return table
