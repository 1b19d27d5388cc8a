"""The fits of many outcomes, as users see them."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc
from torch import Tensor

from torchcpm.linear.intervals import wald_table
from torchcpm.pickling import Versioned


class ManyFits(Versioned):
    """What :func:`fit_many` returns, for m outcomes and p coefficients.

    Attributes:
        beta, se, cov: Float64 tensors (m, p), (m, p) and (m, p, p).
        loglik, converged, n: Tensors (m,); ``n`` counts the rows that each outcome has.
        names, outcomes: The coefficients' names, and the outcomes'.
        status: A Series of ``"ok"``, or else why an outcome has no fit and its numbers are NaN.
        n_dropped: The rows that a missing predictor removed from every fit.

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
    ) -> None:
        self.names, self._terms, self.status, self.n_dropped = names, terms, status, n_dropped
        self.beta, self.cov, self.loglik, self.n = estimates
        self.outcomes, self.se = list(status.index), self.cov.diagonal(0, 1, 2).sqrt()
        self.converged = self.loglik.isfinite()

    def _state(self) -> dict[str, Any]:
        return vars(self)

    def _restore(self, state: dict[str, Any], version: int) -> None:
        vars(self).update(state)

    def __repr__(self) -> str:
        sizes = f"outcomes={len(self.outcomes)}, predictors={len(self.names)}"
        return f"ManyFits({sizes}, converged={int(self.converged.sum())})"

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """A line for each outcome and coefficient.

        ``fdr`` is Benjamini and Hochberg's adjusted p-value, across outcomes for one coefficient.
        """
        names = self.names * len(self.outcomes)
        return self._tidy(wald_table(names, self.beta.flatten(), self.se.flatten() ** 2, level))

    def anova(self) -> pd.DataFrame:
        """Wald tests as in :meth:`Fit.anova`, a line for each outcome and term, with ``fdr``."""
        chi2 = self.beta.new_empty(len(self.outcomes), len(self._terms))
        for i, columns in enumerate(self._terms.values()):
            z, se = (self.beta / self.se)[:, columns], self.se[:, columns]
            correlation = self.cov[:, columns][:, :, columns] / se[:, None] / se[..., None]
            root, failed = torch.linalg.cholesky_ex(correlation)
            half = torch.linalg.solve_triangular(root, z[..., None], upper=False)
            chi2[:, i] = half.square().sum((1, 2)).masked_fill(failed > 0, torch.nan)
        df = [len(columns) for columns in self._terms.values()] * len(self.outcomes)
        index = pd.Index(list(self._terms) * len(self.outcomes), name="term")
        table = pd.DataFrame({"chi2": chi2.flatten().cpu().numpy(), "df": df}, index)
        return self._tidy(table.assign(p=chdtrc(table["df"], table["chi2"])))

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
        table.insert(0, "outcome", status.index.to_flat_index())
        return table
