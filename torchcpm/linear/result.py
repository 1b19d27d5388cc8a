"""The fitted linear model, as users see it. Each method hands its question to ``inference``."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import pandas as pd
from torch import Tensor

from torchcpm import legacy
from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import CPMHead
from torchcpm.inputs.messages import listed
from torchcpm.linear import refusals, rowless, storage
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.inference import coefficients, summary, typical_values
from torchcpm.linear.inference.checks import diagnostics, hypotheses, validation
from torchcpm.linear.inference.comparisons import averages, contrasts, effects, slopes
from torchcpm.linear.inference.comparisons.pairs import pairwise
from torchcpm.linear.inference.comparisons.population import Population
from torchcpm.linear.inference.new_rows import read_rows
from torchcpm.linear.inference.predictions import distribution, means, probabilities, quantiles
from torchcpm.links import Link, get_link, link_state
from torchcpm.pickling import Versioned


class Fit(Versioned):
    """A linear cumulative probability model, from ``fit``, ``fit_formula`` or ``load``.

    Predictions take ``new``: n rows as a DataFrame or dict (matched by name) or an (n, p)
    matrix. They return a long DataFrame with a line for each row and each ``y`` or ``q``.
    ``level`` is the intervals' confidence, or None for no intervals. ``offset`` is one value,
    (n,) values or a column name. ``censored`` marks an answer that the data, or the bins,
    place only within a range.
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

    _state_version = storage.FORMAT_VERSION

    def __init__(self, model: Model) -> None:
        self._present(model)

    def _present(self, model: Model) -> None:
        self._model = model
        self.names = model.parts.location.names
        self.link = model.link
        self.labels = model.baselines.categories
        self.beta: Tensor = model.beta.clone()
        self.cov: Tensor = model.beta_covariance.clone()
        self.se: Tensor = self.cov.diagonal().sqrt()
        self.loglik = model.maximum.solution.loglik
        self.aic = model.aic
        self.converged = model.converged
        self.iterations = model.maximum.solution.iterations
        self.n = model.rows
        self.n_dropped = model.sample.dropped
        self.n_censored = model.censored_counts

    def _state(self) -> dict[str, Any]:
        return {
            "content": storage.encode(self._model),
            "link": link_state(self._model.link),
            "context": getattr(self._model.parts.location.design, "context", {}),
            "attributes": _own_attributes(vars(self)),
        }

    def _restore(self, state: dict[str, Any], version: int) -> None:
        if version == 0:
            content, link, context = legacy.fit_content(state)
            attributes = _own_attributes(state)
        else:
            content, link, context = state["content"], state["link"], state["context"]
            attributes = state["attributes"]
        self._present(storage.decode(content, get_link(link), context))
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
        return distribution.head(self._model)

    def stratum_head(self, stratum: Any) -> CPMHead:
        """:attr:`head` for one stratum.

        Example:
            >>> torchcpm.fit_formula("mercury ~ age", data, strata="sex").stratum_head("male").link
            Logit()
        """
        return distribution.head(self._model, stratum)

    def summary(self, level: float = 0.95) -> str:
        """The fit as text, to print.

        Example:
            >>> fit.summary().splitlines()[0]
            'Cumulative probability model: mercury ~ rcs(age, 4) + sex'
        """
        return summary.summary(self._model, level)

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
        model = self._model
        return model.parts.named(part).table(model.maximum, model.coefficients, level)

    def varying_effect(
        self, name: str, level: float = 0.95, *, stratum: Any = None
    ) -> pd.DataFrame:
        """The coefficient of the column ``name``, a line for each cutpoint.

        Example:
            >>> drifting = torchcpm.fit_formula("mercury ~ age", data, varying="age", max_levels=5)
            >>> drifting.varying_effect("age").shape
            (4, 5)
        """
        return coefficients.varying_effect(self._model, name, level, stratum)

    def knots(self) -> dict[str, list[float]]:
        """Each spline's knots.

        Example:
            >>> {name: len(each) for name, each in fit.knots().items()}
            {'rcs(age, 4)': 4}
        """
        return coefficients.knots(self._model)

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
        band_seed = seed if simultaneous else None
        return probabilities.transformation(self._model, y, level, band_seed, stratum, centred)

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
        return coefficients.functionals(self._model, h, y, stratum)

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
        return coefficients.group_effects(self._model, level)

    def intraclass_correlation(self, level: float = 0.95) -> pd.DataFrame:
        """Each random intercept's share of the variance of A(Y), given the predictors.

        Example:
            >>> mixed = torchcpm.fit_formula("mercury ~ age + (1 | ethnicity)", data, max_levels=5)
            >>> mixed.intraclass_correlation().shape
            (1, 4)
        """
        return coefficients.variance_components(self._model).intraclass(level)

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
        rows = read_rows(self._model, new, offset, arrays)
        band_seed = seed if simultaneous else None
        return probabilities.probability_table(self._model, rows, y, False, level, band_seed)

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
        rows = read_rows(self._model, new, offset, arrays)
        band_seed = seed if simultaneous else None
        return probabilities.probability_table(self._model, rows, y, True, level, band_seed)

    def probabilities(
        self, new: Any, level: float | None = 0.95, *, offset: Any = None, **arrays: Any
    ) -> pd.DataFrame:
        """P(Y = y | x), a line for each row and each level or category.

        Example:
            >>> fit.probabilities(new, None).groupby("row")["estimate"].sum().round(9).tolist()
            [1.0, 1.0]
        """
        rows = read_rows(self._model, new, offset, arrays)
        return probabilities.mass_table(self._model, rows, level)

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
        rows = read_rows(self._model, new, offset, arrays)
        return quantiles.quantile_table(self._model, rows, q, level, method)

    def mean(
        self, new: Any, level: float | None = 0.95, *, offset: Any = None, **arrays: Any
    ) -> pd.DataFrame:
        """E(Y | x), a line for each row. Refused if an end of the outcome is censored.

        Example:
            >>> list(fit.mean(new).columns)
            ['row', 'estimate', 'se', 'lower', 'upper']
        """
        rows = read_rows(self._model, new, offset, arrays)
        return means.mean_table(self._model, means.whole_mean, rows, level)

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
        rows = read_rows(self._model, new, offset, arrays)
        return means.mean_table(
            self._model, partial(means.trimmed_mean, bounds=bounds), rows, level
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
        rows = read_rows(self._model, new, offset, arrays)
        return means.mean_table(self._model, partial(means.restricted_mean, tau=tau), rows, level)

    def linear_predictor(self, new: Any = None, *, offset: Any = None) -> pd.Series:
        """x beta plus any offset, (n,); by default for the fitted rows.

        Example:
            >>> fit.linear_predictor(new).shape
            (2,)
        """
        return distribution.linear_predictor(self._model, new, offset)

    def design_matrix(self, new: Any = None) -> pd.DataFrame:
        """The columns (n, p) that beta multiplies; by default for the fitted rows.

        Example:
            >>> fit.design_matrix(new).shape
            (2, 4)
        """
        return distribution.design_matrix(self._model, new)

    def distribution(self, new: Any, *, offset: Any = None, **arrays: Any) -> OutcomeDistribution:
        """Each row's predictive distribution, to sample from or to score.

        Example:
            >>> fit.distribution(new).sample((5,)).shape
            torch.Size([5, 2])
        """
        return distribution.distribution(self._model, read_rows(self._model, new, offset, arrays))

    def typical_rows(self, **values: Any) -> pd.DataFrame:
        """Every combination of the given values, with the rest at their median or mode.

        That includes the offset, if it came from a column.

        Example:
            >>> fit.typical_rows(age=[20, 70]).to_dict("list")
            {'age': [20, 70], 'sex': ['female', 'female']}
        """
        return typical_values.typical_rows(self._model, values)

    def effects(
        self,
        ranges: Mapping[str, Any] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Odds or hazard ratios: each category against its reference, and each number over its IQR.

        Args:
            ranges: For any predictor, its reference value and then those to compare with it.
            at: Where to hold other predictors, if not at their medians or modes. ``held`` lists
                those that matter.

        Example:
            >>> fit.effects({"age": (20, 60)})[["from", "to"]].to_numpy().tolist()
            [[20, 60], ['female', 'male']]
        """
        return effects.effects(self._model, ranges or {}, at or {}, level)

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
        ratio: bool = False,
        simultaneous: bool = False,
        seed: int = 0,
        versus: tuple[Any, Any] | None = None,
        **pairs: Any,
    ) -> pd.DataFrame:
        """A quantity at rows ``a`` minus the same at rows ``b`` (as many, or one).

        A predictor that is not given is held at its median or mode, as a ``held`` column says.

        Args:
            of: ``"linear"`` (eta), ``"mean"``, ``"trimmed_mean"``, ``"restricted_mean"``,
                ``"cdf"``, ``"exceedance"``, ``"median"`` or ``"quantile"``.
            at: That method's own argument: its bounds, tau, y or q (by default 0.5).
            method: For quantiles, as in :meth:`quantile`.
            ratio: Give a over b; for ``"linear"``, the odds or hazard ratio.
            simultaneous: Widen the intervals to cover all lines at once, simulating from ``seed``.
            versus: Two more sets of rows (c, d), for (a - b) - (c - d), or a ratio of ratios.
            pairs: ``scale``, ``nominal``, ``strata`` or ``groups`` arrays, for a and for b; and
                ``random``, once or for each.

        Example:
            >>> fit.contrast({"age": 60}, {"age": 30}, "median", ratio=True)["held"].item()
            "sex = 'female'"
        """
        quantity = contrasts.Quantity.read(of, at, method, "linear")
        sides = contrasts.Sides.read(self._model, a, b, offsets, pairs, versus)
        return contrasts.contrast(
            self._model, sides, quantity, level, ratio, seed if simultaneous else None
        )

    def contrast_test(
        self,
        a: Any,
        b: Any,
        of: str = "linear",
        at: Any = None,
        *,
        offsets: tuple[Any, Any] = (None, None),
        versus: tuple[Any, Any] | None = None,
        **pairs: Any,
    ) -> pd.Series:
        """The Wald test (chi2, df, p) that all the lines of a :meth:`contrast` are zero.

        Example:
            >>> int(fit.contrast_test({"age": [20, 40, 50, 60, 70]}, {"age": 30})["df"])
            3
        """
        sides = contrasts.Sides.read(self._model, a, b, offsets, pairs, versus)
        return contrasts.joint_test(
            self._model, sides, contrasts.Quantity.read(of, at, None, "linear")
        )

    def pairwise(
        self,
        predictor: str,
        of: str = "linear",
        at: Any = None,
        level: float = 0.95,
        *,
        values: Sequence[Any] | None = None,
        held: Mapping[str, Any] | None = None,
        method: str | None = None,
        ratio: bool = False,
        simultaneous: bool = True,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A :meth:`contrast` of ``to`` with ``from``, for every pair of a predictor's categories.

        The intervals hold together and the p-values are adjusted, unless not ``simultaneous``.

        Args:
            values: Those to compare, if not all the categories.
            held: Where to hold other predictors, if not at their medians or modes.

        Example:
            >>> fit.pairwise("age", values=[20, 40, 60])[["from", "to"]].to_numpy().tolist()
            [[20, 40], [20, 60], [40, 60]]
        """
        quantity = contrasts.Quantity.read(of, at, method, "linear")
        family_seed = seed if simultaneous else None
        return pairwise(
            self._model, predictor, values, held or {}, quantity, level, ratio, family_seed
        )

    def average(
        self,
        of: str = "mean",
        at: Any = None,
        level: float = 0.95,
        *,
        values: Mapping[str, Any] | None = None,
        data: Any = None,
        method: str | None = None,
        by: Any = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """A summary of the outcome in a whole population: by default, the fitted rows.

        Its error includes that of having sampled the population's predictors.

        Args:
            of, at, method: As in :meth:`contrast`, except ``"linear"``. ``of="probabilities"``
                gives the share at each level or category.
            values: Predictors to set to one value for everyone, such as ``{"arm": 1}``.
            data: Other rows to average over.
            by: Average within each group of rows: a predictor's name, a Series of any variable,
                or a list of those.
            columns: Those rows' ``weights``, ``cluster`` or ``offset``, if not in the columns
                that the fit used; and whatever else their predictions need.

        Example:
            >>> round(fit.average("exceedance", 5.8)["estimate"].item(), 3)
            0.027
        """
        quantity = contrasts.Quantity.read(of, at, method, averages.SHARES)
        return averages.average(
            Population.read(self._model, data, columns), values, quantity, level, by
        )

    def average_contrast(
        self,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        of: str = "mean",
        at: Any = None,
        level: float = 0.95,
        *,
        data: Any = None,
        ratio: bool = False,
        method: str | None = None,
        by: Any = None,
        versus: tuple[Mapping[str, Any], Mapping[str, Any]] | None = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """:meth:`average` with everyone set to ``a``, minus (or over) the same with ``b``.

        ``of="probabilistic_index"`` is the chance that someone given ``a`` has a larger outcome
        than someone else given ``b``, with half of any ties. Its ``ratio`` is that chance's odds.
        ``versus=(c, d)`` gives (a - b) - (c - d), or a ratio of ratios.

        Example:
            >>> men, women = {"sex": "male"}, {"sex": "female"}
            >>> list(fit.average_contrast(men, women, "probabilistic_index").columns)
            ['estimate', 'se', 'lower', 'upper', 'censored', 'p']
        """
        quantity = contrasts.Quantity.read(
            of, at, method, averages.SHARES, averages.PROBABILISTIC_INDEX
        )
        population = Population.read(self._model, data, columns)
        settings = contrasts.named_settings(a, b, versus)
        return averages.average_contrast(population, settings, quantity, level, ratio, by)

    def average_slope(
        self,
        predictor: str,
        of: str = "mean",
        at: Any = None,
        level: float = 0.95,
        *,
        data: Any = None,
        by: Any = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """How fast an :meth:`average` changes, per unit, as everyone's ``predictor`` rises.

        This is the average marginal effect. ``of`` may also be ``"linear"``, but no quantile.

        Example:
            >>> fit.average_slope("age", "exceedance", 1.0, by="sex")["sex"].tolist()
            ['female', 'male']
        """
        quantity = contrasts.Quantity.read(of, at, None, averages.SHARES, "linear")
        population = Population.read(self._model, data, columns)
        return slopes.average_slope(population, predictor, quantity, level, by)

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
        if not isinstance(other, Fit):
            raise ValueError(f"other is a {type(other).__name__}. Pass a Fit to the same rows.")
        return hypotheses.lr_test(self._model, other._model)

    def variance_tests(self) -> pd.DataFrame:
        """Likelihood-ratio tests that allow for the boundary, a line for each random effect.

        Example:
            >>> mixed = torchcpm.fit_formula("mercury ~ age + (1 | ethnicity)", data, max_levels=5)
            >>> mixed.variance_tests()["df"].to_dict()
            {'Intercept | ethnicity': 1}
        """
        components = coefficients.variance_components(self._model)
        self._model.require(refusals.LR_TEST)
        return components.tests()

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
        return diagnostics.parallel_slopes(self._model)

    def validate(
        self,
        replicates: int = 200,
        *,
        at: Any = None,
        seed: int = 0,
        progress: bool = True,
        level: float = 0.95,
        data: Any = None,
        y: Any = None,
        **columns: Any,
    ) -> pd.DataFrame:
        """Indices of performance, ``corrected`` for optimism by resampling rows or their groups.

        Args:
            at: The Brier score is for P(Y > ``at``). By default that is the level which splits the
                outcomes most evenly, and the table's ``attrs["at"]`` gives it.
            data: Score the fit on these other rows instead. The table then has an ``estimate``.
            y: Their outcomes, if no formula says where to find them.
            columns: As in :meth:`average`.

        Example:
            >>> list(fit.validate(2).index)
            ['concordance', "Somers' D", 'R2', 'Brier score', 'calibration slope']
            >>> list(fit.validate(2, data=data[:500]).columns)
            ['estimate', 'se', 'replicates', 'lower', 'upper']
        """
        bootstrap = validation.Bootstrap(replicates, seed, progress)
        if data is not None:
            self._model.require("validate(data=)")
            rows = validation.outside_rows(self._model, data, y, columns)
            return validation.validate_outside(self._model, rows, at, level, bootstrap)
        if stray := [*columns, *([] if y is None else ["y"])]:
            raise TypeError(f"validate() takes no argument {listed(stray)} without data=.")
        return validation.validate(self._model, at, level, bootstrap)

    def save(
        self, path: str | os.PathLike[str], rows: bool = True, *, max_levels: int | None = None
    ) -> None:
        """Write the fit to one file, for :func:`torchcpm.load`.

        Args:
            rows: False leaves out the rows and their labels. The file then predicts as before, but
                gives no residuals or likelihood-ratio tests. It still holds the distinct outcomes,
                and where each belongs to one row, that row's predictors can be worked out.
            max_levels: With ``rows=False``, avoids that by keeping A at only so many round values,
                with at least ten rows between any two.

        Example:
            >>> fit.save(folder / "shared.cpm", rows=False, max_levels=20)
            >>> torchcpm.load(folder / "shared.cpm").loglik == fit.loglik
            True
        """
        storage.write(rowless.form_to_save(self._model, rows, max_levels), path)


def _own_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """What the model cannot give again: a head that may have been trained on, or a user's notes."""
    derived = "_model names link labels beta cov se loglik aic converged iterations n n_dropped"
    return {k: v for k, v in attributes.items() if k not in (*derived.split(), "n_censored")}
