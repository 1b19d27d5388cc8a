"""The model's own coefficients, transformation and random effects."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from torch import Tensor

from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import (
    access,
    functionals,
    hypotheses,
    probabilities,
    summary,
    variances,
)


class Estimates:
    _model: Model

    def coef_table(self, level: float = 0.95, part: str = "location") -> pd.DataFrame:
        """Wald inference, a line for each coefficient of one ``part``.

        That is ``"location"``, ``"scale"``, ``"varying"``; ``"nominal"``, whose lines run by
        column and then by cutpoint; or ``"random"``, for standard deviations and correlations.

        Example:
            >>> list(fit.coef_table().columns)
            ['estimate', 'se', 'z', 'p', 'lower', 'upper']
        """
        if isinstance(level, str):
            level, part = 0.95, level
        return summary.coefficient_table(self._model, level, part)

    def varying_effect(
        self, name: str, level: float = 0.95, *, stratum: Any = None
    ) -> pd.DataFrame:
        """The coefficient of the column ``name``, a line for each cutpoint.

        Example:
            >>> drifting = torchcpm.fit_formula("mercury ~ age", data, varying="age", max_levels=5)
            >>> drifting.varying_effect("age").shape
            (4, 5)
        """
        return functionals.varying_effect(self._model, name, level, stratum)

    def knots(self) -> dict[str, list[float]]:
        """Each spline's knots.

        Example:
            >>> {name: len(each) for name, each in fit.knots().items()}
            {'rcs(age, 4)': 4}
        """
        return access.knots(self._model)

    def transformation(
        self,
        y: Any = None,
        level: float | None = 0.95,
        simultaneous: bool = False,
        *,
        seed: int = 0,
        stratum: Any = None,
        centred: bool = False,
    ) -> pd.DataFrame:
        """A(y), a line for each of ``y`` (m,); by default at every level, and of every stratum.

        ``simultaneous`` widens the intervals into a band that covers all of A at once. It is
        simulated from ``seed``, and leaves the global random state alone. ``centred`` measures A
        from the predictors' means instead of from zero, where its intervals are far narrower.

        Example:
            >>> list(fit.transformation([1, 2], simultaneous=True).columns)
            ['y', 'estimate', 'se', 'lower', 'upper', 'censored']
        """
        return probabilities.transformation(
            self._model, y, level, simultaneous, seed, stratum, centred
        )

    def functionals(
        self, h: Sequence[Callable[[Tensor], Any]] = (), y: Any = None, *, stratum: Any = None
    ) -> tuple[pd.Series, pd.DataFrame]:
        """Estimates and the joint covariance of all coefficients, each A[h] and each A(y).

        A[h] is the integral of h dA, a sum over the finite jumps of A. Each function in ``h``
        maps the levels (K - 2,) at which those occur to as many weights.

        Example:
            >>> estimate, cov = fit.functionals([lambda y: (y > 1) & (y <= 2)], y=[1])
            >>> list(estimate.index[-2:]), cov.shape
            (['A[h1]', 'A(1)'], (6, 6))
        """
        return functionals.joint(self._model, h, y, stratum)

    def profile_intervals(
        self, names: Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Profile-likelihood intervals, a line for each coefficient (all by default).

        Example:
            >>> fit.profile_intervals(["sex[T.male]"]).shape
            (1, 3)
        """
        return hypotheses.profile_intervals(self._model, names, level)

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's most probable random effects, with their errors.

        Example:
            >>> mixed = torchcpm.fit_formula("mercury ~ age + (1 | ethnicity)", data, max_levels=5)
            >>> list(mixed.group_effects().columns)
            ['factor', 'group', 'effect', 'estimate', 'se', 'lower', 'upper']
        """
        return variances.group_effects(self._model, level)

    def intraclass_correlation(self, level: float = 0.95) -> pd.DataFrame:
        """Each random intercept's share of the variance of A(Y), given the predictors.

        Example:
            >>> mixed = torchcpm.fit_formula("mercury ~ age + (1 | ethnicity)", data, max_levels=5)
            >>> mixed.intraclass_correlation().shape
            (1, 4)
        """
        return variances.intraclass(self._model, level)
