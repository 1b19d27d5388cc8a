"""What a fit predicts for new rows."""

from functools import partial
from typing import Any

import pandas as pd

from torchcpm.distributions import OutcomeDistribution
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import (
    access,
    masses,
    means,
    probabilities,
    quantiles,
    queries,
    typical,
)


class Predictions:
    _model: Model

    def cdf(
        self,
        new: Any,
        y: Any,
        level: float | None = 0.95,
        simultaneous: bool = False,
        *,
        offset: Any = None,
        seed: int = 0,
        **arrays: Any,
    ) -> pd.DataFrame:
        """P(Y <= y | x) for ``y`` (m,). ``simultaneous`` covers each row's whole CDF at once.

        Example:
            >>> fit.cdf(new, [1, 2, 5]).shape
            (6, 7)
        """
        rows = queries.settings(self._model, new, offset, **arrays)
        return probabilities.probability(self._model, rows, y, False, level, simultaneous, seed)

    def exceedance(
        self,
        new: Any,
        y: Any,
        level: float | None = 0.95,
        simultaneous: bool = False,
        *,
        offset: Any = None,
        seed: int = 0,
        **arrays: Any,
    ) -> pd.DataFrame:
        """P(Y > y | x) for ``y`` (m,); otherwise like :meth:`cdf`.

        Example:
            >>> fit.exceedance(new, 5.8)["row"].tolist()
            [0, 1]
        """
        rows = queries.settings(self._model, new, offset, **arrays)
        return probabilities.probability(self._model, rows, y, True, level, simultaneous, seed)

    def probabilities(
        self, new: Any, level: float | None = 0.95, *, offset: Any = None, **arrays: Any
    ) -> pd.DataFrame:
        """P(Y = y | x), a line for each row and each level or category.

        Example:
            >>> fit.probabilities(new, None).groupby("row")["estimate"].sum().round(9).tolist()
            [1.0, 1.0]
        """
        return masses.mass_table(
            self._model, queries.settings(self._model, new, offset, **arrays), level
        )

    def quantile(
        self,
        new: Any,
        q: Any = 0.5,
        level: float | None = 0.95,
        *,
        method: str | None = None,
        offset: Any = None,
        **arrays: Any,
    ) -> pd.DataFrame:
        """Quantiles at probabilities ``q`` (m,), flagged where they fall in censored mass.

        ``method`` is ``"interpolated"`` between levels (the default for numbers), or
        ``"discrete"``: the smallest level whose CDF reaches q. Interpolation warns where ties
        are too heavy for it.

        Example:
            >>> list(fit.quantile(new, 0.5).columns)
            ['row', 'q', 'estimate', 'lower', 'upper', 'censored']
        """
        rows = queries.settings(self._model, new, offset, **arrays)
        return quantiles.quantile_table(self._model, rows, q, level, method)

    def mean(
        self, new: Any, level: float | None = 0.95, *, offset: Any = None, **arrays: Any
    ) -> pd.DataFrame:
        """E(Y | x), a line for each row. Refused if an end of the outcome is censored.

        Example:
            >>> list(fit.mean(new).columns)
            ['row', 'estimate', 'se', 'lower', 'upper']
        """
        average = means.whole_mean
        return means.mean_table(
            self._model, average, queries.settings(self._model, new, offset, **arrays), level
        )

    def trimmed_mean(
        self,
        new: Any,
        bounds: Any = None,
        level: float | None = 0.95,
        *,
        offset: Any = None,
        **arrays: Any,
    ) -> pd.DataFrame:
        """E(Y | x, L <= Y <= U), a line for each row. Censored ends are always left out.

        Example:
            >>> bool(fit.trimmed_mean(new, (1, 2))["estimate"].between(1, 2).all())
            True
        """
        average = partial(means.trimmed_mean, bounds=bounds)
        return means.mean_table(
            self._model, average, queries.settings(self._model, new, offset, **arrays), level
        )

    def restricted_mean(
        self,
        new: Any,
        tau: float | None = None,
        level: float | None = 0.95,
        *,
        offset: Any = None,
        **arrays: Any,
    ) -> pd.DataFrame:
        """E(min(Y, tau) | x), a line for each row. ``tau`` defaults to the last level.

        Example:
            >>> bool(fit.restricted_mean(new, 2)["estimate"].lt(2).all())
            True
        """
        average = partial(means.restricted_mean, tau=tau)
        return means.mean_table(
            self._model, average, queries.settings(self._model, new, offset, **arrays), level
        )

    def linear_predictor(self, new: Any = None, *, offset: Any = None) -> pd.Series:
        """x beta plus any offset, (n,); by default for the fitted rows.

        Example:
            >>> fit.linear_predictor(new).shape
            (2,)
        """
        return access.linear_predictor(self._model, new, offset)

    def design_matrix(self, new: Any = None) -> pd.DataFrame:
        """The columns (n, p) that beta multiplies; by default for the fitted rows.

        Example:
            >>> fit.design_matrix(new).shape
            (2, 4)
        """
        return access.design_matrix(self._model, new)

    def distribution(self, new: Any, *, offset: Any = None, **arrays: Any) -> OutcomeDistribution:
        """Each row's predictive distribution, to sample from or to score.

        Example:
            >>> fit.distribution(new).sample((5,)).shape
            torch.Size([5, 2])
        """
        return access.distribution(self._model, new, offset, **arrays)

    def typical_rows(self, **values: Any) -> pd.DataFrame:
        """Every combination of the given values, with other predictors at their median or mode.

        Example:
            >>> fit.typical_rows(age=[20, 70]).to_dict("list")
            {'age': [20, 70], 'sex': ['female', 'female']}
        """
        return typical.typical_rows(self._model, values)
