"""The fitted linear model, as users see it. The work is done in ``inference``."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import pandas as pd
from torch import Tensor

from torchcpm import legacy
from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import CPMHead
from torchcpm.linear import saving
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import (
    access,
    contrasts,
    diagnostics,
    effects,
    functionals,
    hypotheses,
    masses,
    means,
    parallel_slopes,
    probabilities,
    quantiles,
    queries,
    summary,
    typical,
    variances,
)
from torchcpm.linear.inference.fitted_head import fitted_head
from torchcpm.links import Link, get_link, link_state
from torchcpm.pickling import Versioned


class Fit(Versioned):
    """A linear cumulative probability model, from ``fit``, ``fit_formula`` or ``load``.

    Predictions take ``new``: n rows as a DataFrame or dict (matched by name) or an (n, p)
    matrix. They return a long DataFrame with a line for each row and each ``y`` or ``q``.
    ``level`` is the intervals' confidence, or None for no intervals. ``offset`` is one value,
    (n,) values or a column name. A ``censored`` column marks what the data cannot tell.
    After ``fit`` to arrays, pass the new rows' ``scale=``, ``nominal=`` and ``strata=`` too.
    With random effects, ``random=`` is ``"population"`` (the default), ``"typical"``, or
    ``"group"`` for each row's own: read from ``new``, or else given as ``groups=``.

    Attributes:
        beta, se, cov: Float64 tensors (p,), (p,) and (p, p) on the fit's device.
        names: The p coefficients' names.
        loglik, aic: Floats; AIC counts the cutpoints as parameters.
        converged: Whether a finite maximum was reached. If not, every error is NaN.
        iterations: Newton steps, or L-BFGS evaluations.
        n, n_dropped: Rows used, and rows dropped for missing values.
        n_censored: Rows censored ``left``, ``right`` and in an ``interval``.
        labels: The categories of an ordered categorical outcome, else None.
        link: The :class:`~torchcpm.Link`.

    Example:
        >>> data = torchcpm.load_nhanes()
        >>> fit = torchcpm.fit_formula("mercury ~ rcs(age, 4) + sex", data)
        >>> new = {"age": [30, 60], "sex": "female"}
        >>> fit.n, fit.beta.shape, fit.quantile(new, [0.5, 0.9]).shape
        (7513, torch.Size([4]), (4, 6))
    """

    _state_version = saving.FORMAT_VERSION

    def __init__(self, model: Model) -> None:
        self._present(model)

    def _present(self, model: Model) -> None:
        self._model = model
        self.names, self.link, self.labels = (
            list(model.design.names),
            model.link,
            model.sample.labels,
        )
        self.beta: Tensor = model.beta.clone()
        self.cov: Tensor = model.beta_covariance.clone()
        self.se: Tensor = self.cov.diagonal().sqrt()
        self.loglik, self.aic = model.solution.loglik, summary.aic(model)
        self.converged, self.iterations = model.solution.converged, model.solution.iterations
        self.n, self.n_dropped = len(model.problem), model.sample.dropped
        self.n_censored = summary.censored_counts(model)

    def _state(self) -> dict[str, Any]:
        return {
            "content": saving.content_of(self._model),
            "link": link_state(self._model.link),
            "context": getattr(self._model.design, "context", {}),
            "attributes": _own_attributes(vars(self)),
        }

    def _restore(self, state: dict[str, Any], version: int) -> None:
        if version == 0:
            content, link, context = legacy.fit_content(state)
            attributes = _own_attributes(state)
        else:
            content, link, context = state["content"], state["link"], state["context"]
            attributes = state["attributes"]
        self._present(saving.model_from(content, get_link(link), context))
        vars(self).update(attributes)

    def __repr__(self) -> str:
        return (
            f"Fit(n={self.n}, predictors={len(self.names)}, link={self.link.name!r}, "
            f"loglik={self.loglik:.3f}, converged={self.converged})"
        )

    @cached_property
    def head(self) -> CPMHead:
        """The fitted A as a float64 head, for eta = X @ beta (plus any offset).

        With ``scale=``, eta has a second column: the scale predictors times their coefficients.

        Example:
            >>> fit.head.levels[:2].tolist()
            [0.2, 0.28]
        """
        return fitted_head(self._model)

    def stratum_head(self, stratum: Any) -> CPMHead:
        """:attr:`head` for one stratum.

        Example:
            >>> torchcpm.fit_formula("mercury ~ age", data, strata="sex").stratum_head("male").link
            Logit()
        """
        return fitted_head(self._model, stratum)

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

    def effects(
        self,
        ranges: Mapping[str, Any] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Odds or hazard ratios: each category against the first, and each number over its IQR.

        Args:
            ranges: For any predictor, its reference value and then those to compare with it.
            at: Where to hold other predictors, if not at their medians or modes. ``held`` lists
                those that matter.

        Example:
            >>> fit.effects({"age": (20, 60)})[["from", "to"]].to_numpy().tolist()
            [[20, 60], ['female', 'male']]
        """
        return effects.effects(self._model, ranges or {}, at or {}, level)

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

    def knots(self) -> dict[str, list[float]]:
        """Each spline's knots.

        Example:
            >>> {name: len(each) for name, each in fit.knots().items()}
            {'rcs(age, 4)': 4}
        """
        return access.knots(self._model)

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

    def variance_tests(self) -> pd.DataFrame:
        """Likelihood-ratio tests that allow for the boundary, a line for each random effect.

        Example:
            >>> mixed = torchcpm.fit_formula("mercury ~ age + (1 | ethnicity)", data, max_levels=5)
            >>> mixed.variance_tests()["df"].to_dict()
            {'Intercept | ethnicity': 1}
        """
        return hypotheses.variance_tests(self._model)

    def summary(self, level: float = 0.95) -> str:
        """The fit as text, to print.

        Example:
            >>> fit.summary().splitlines()[0]
            'Cumulative probability model: mercury ~ rcs(age, 4) + sex'
        """
        return summary.summary(self._model, level)

    def anova(self, test: str = "wald") -> pd.DataFrame:
        """``"wald"`` or ``"lr"`` tests, a line for each term and each spline's non-linear part.

        A term is tested together with the interactions that contain it.

        Example:
            >>> fit.anova("lr")["df"].to_dict()
            {'rcs(age, 4)': 3, 'rcs(age, 4) nonlinear': 2, 'sex': 1, 'TOTAL': 4}
        """
        return hypotheses.anova(self._model, test)

    def lr_test(self, other: "Fit") -> pd.Series:
        """The likelihood-ratio test (chi2, df, p) against a nested fit, smaller or larger.

        Example:
            >>> int(fit.lr_test(torchcpm.fit_formula("mercury ~ age", data))["df"])
            3
        """
        return hypotheses.lr_test(self._model, other._model)

    def profile_intervals(
        self, names: Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Profile-likelihood intervals, a line for each coefficient (all by default).

        Example:
            >>> fit.profile_intervals(["sex[T.male]"]).shape
            (1, 3)
        """
        return hypotheses.profile_intervals(self._model, names, level)

    def transformation(
        self,
        y: Any = None,
        level: float | None = 0.95,
        simultaneous: bool = False,
        *,
        seed: int = 0,
        stratum: Any = None,
    ) -> pd.DataFrame:
        """A(y), a line for each of ``y`` (m,); by default at every level, and of every stratum.

        ``simultaneous`` widens the intervals into a band that covers all of A at once. It is
        simulated from ``seed``, and leaves the global random state alone.

        Example:
            >>> list(fit.transformation([1, 2], simultaneous=True).columns)
            ['y', 'estimate', 'se', 'lower', 'upper', 'censored']
        """
        return probabilities.transformation(self._model, y, level, simultaneous, seed, stratum)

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

    def contrast(
        self,
        a: Any,
        b: Any,
        of: str = "linear",
        at: Any = None,
        level: float = 0.95,
        *,
        offsets: tuple[Any, Any] = (None, None),
        method: str | None = None,
        **pairs: Any,
    ) -> pd.DataFrame:
        """A quantity at rows ``a`` minus the same at rows ``b`` (as many, or one).

        Args:
            of: ``"linear"`` (eta), ``"mean"``, ``"trimmed_mean"``, ``"restricted_mean"``,
                ``"exceedance"`` or ``"quantile"``.
            at: That method's own argument: its bounds, tau, y or q (by default 0.5).
            method: For quantiles, as in :meth:`quantile`.
            pairs: ``scale``, ``nominal``, ``strata`` or ``groups`` arrays, for a and for b; and
                ``random``, once or for each.

        Example:
            >>> fit.contrast(new, {"age": 45, "sex": "male"}, "quantile", 0.5).shape
            (2, 6)
        """
        pairs = {k: (v, v) if isinstance(v, str) else v for k, v in pairs.items()}
        rows = contrasts.paired(
            queries.settings(
                self._model, a, offsets[0], "a", **{k: v[0] for k, v in pairs.items()}
            ),
            queries.settings(
                self._model, b, offsets[1], "b", **{k: v[1] for k, v in pairs.items()}
            ),
        )
        return contrasts.contrast(self._model, *rows, of, at, level, method)

    def typical_rows(self, **values: Any) -> pd.DataFrame:
        """Every combination of the given values, with other predictors at their median or mode.

        Example:
            >>> fit.typical_rows(age=[20, 70]).to_dict("list")
            {'age': [20, 70], 'sex': ['female', 'female']}
        """
        return typical.typical_rows(self._model, values)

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, its rows included, to one file for :func:`torchcpm.load`.

        Example:
            >>> fit.save(folder / "mercury.cpm")
        """
        saving.write(self._model, path)


def _own_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """What the model cannot give again: a head that may have been trained on, or a user's notes."""
    derived = "_model names link labels beta cov se loglik aic converged iterations n n_dropped"
    return {k: v for k, v in attributes.items() if k not in (*derived.split(), "n_censored")}
