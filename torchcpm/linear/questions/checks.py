"""Tests of terms, and checks of the model."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import (
    diagnostics,
    hypotheses,
    parallel_slopes,
    validation,
)
from torchcpm.links import Link


class Checks:
    _model: Model

    def anova(self, test: str = "wald") -> pd.DataFrame:
        """``"wald"`` or ``"lr"`` tests, a line for each term and each spline's non-linear part.

        A term is tested together with the interactions that contain it.

        Example:
            >>> fit.anova("lr")["df"].to_dict()
            {'rcs(age, 4)': 3, 'rcs(age, 4) nonlinear': 2, 'sex': 1, 'TOTAL': 4}
        """
        return hypotheses.anova(self._model, test)

    def lr_test(self, other: "Checks") -> pd.Series:
        """The likelihood-ratio test (chi2, df, p) against a nested fit, smaller or larger.

        Example:
            >>> int(fit.lr_test(torchcpm.fit_formula("mercury ~ age", data))["df"])
            3
        """
        return hypotheses.lr_test(self._model, other._model)

    def variance_tests(self) -> pd.DataFrame:
        """Likelihood-ratio tests that allow for the boundary, a line for each random effect.

        Example:
            >>> mixed = torchcpm.fit_formula("mercury ~ age + (1 | ethnicity)", data, max_levels=5)
            >>> mixed.variance_tests()["df"].to_dict()
            {'Intercept | ethnicity': 1}
        """
        return hypotheses.variance_tests(self._model)

    def residuals(self) -> pd.Series:
        """Probability-scale residuals P(Y* < y) - P(Y* > y), (n,), labelled as the rows were.

        Example:
            >>> bool(fit.residuals().between(-1, 1).all())
            True
        """
        return diagnostics.residuals(self._model)

    def compare_links(self, links: str | Link | Sequence[str | Link] | None = None) -> pd.DataFrame:
        """Refit under each link (all five by default): a line for each, the best first.

        Example:
            >>> list(fit.compare_links(["logit", "probit"]).columns)
            ['loglik', 'difference', 'converged']
        """
        return diagnostics.compare_links(self._model, links)

    def parallel_slopes(self) -> pd.DataFrame:
        """Score tests, a line for each term, of whether its effect drifts along the outcome.

        Example:
            >>> list(fit.parallel_slopes().index)
            ['rcs(age, 4)', 'sex', 'TOTAL']
        """
        return parallel_slopes.parallel_slopes(self._model)

    def validate(
        self, replicates: int = 200, *, at: Any = None, seed: int = 0, progress: bool = True
    ) -> pd.DataFrame:
        """Indices of performance, ``corrected`` for optimism by resampling rows or clusters.

        The Brier score is for P(Y > ``at``). By default that is the level which splits the
        outcomes most evenly, and the table's ``attrs["at"]`` gives it.

        Example:
            >>> list(fit.validate(2).index)
            ['concordance', "Somers' D", 'R2', 'Brier score', 'calibration slope']
        """
        return validation.validate(self._model, replicates, at, seed, progress)
