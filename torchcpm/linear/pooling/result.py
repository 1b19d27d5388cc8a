"""Pooled fits, as users see them. Each method asks every fit, and names the scale to pool on."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcpm.distributions import EnsembleDistribution
from torchcpm.io import archive
from torchcpm.linear import intervals, rowless, storage
from torchcpm.linear.inference.comparisons import averages, contrasts
from torchcpm.linear.inference.comparisons.population import Population
from torchcpm.linear.inference.estimates import long_table, read_probabilities
from torchcpm.linear.inference.new_rows import read_rows
from torchcpm.linear.pooling import coefficients, levels, quantiles
from torchcpm.linear.pooling.members import as_members, read_fits
from torchcpm.linear.pooling.rubin import Scale
from torchcpm.linear.pooling.summary import summary
from torchcpm.linear.pooling.tables import adjusted_p, pooled_table
from torchcpm.linear.result import Fit
from torchcpm.pickling import Versioned

KIND = "torchcpm pooled fit"
Question = Callable[..., pd.DataFrame]


class PooledFit(Versioned):
    """Fits of one model to m imputed data sets, which answer a :class:`Fit`'s questions together.

    Each method takes the arguments of ``Fit``'s, and pools by Rubin's rules on the scale on which
    that makes its interval. An average's ``data`` may also be a list, with a table for each fit.
    For residuals, validation and likelihoods, ask each of ``fits``.

    Attributes:
        fits: The m fits.
        beta, se, cov: The pooled coefficients (p,), their errors, and their total covariance.
        names, labels, link: As in each fit.
        n, n_dropped, n_censored: The most that any fit has.

    Example:
        >>> filled = [data.fillna({"bmi": data["bmi"].quantile(q)}) for q in (0.4, 0.5, 0.6)]
        >>> pooled = torchcpm.PooledFit(torchcpm.fit_formula("mercury ~ bmi", d) for d in filled)
        >>> list(pooled.anova().columns)
        ['chi2', 'df', 'p', 'denominator df', 'F']
        >>> pooled.quantile({"bmi": [20, 30]}, 0.5).shape
        (2, 6)
    """

    converged = True

    def __init__(self, fits: Iterable[Fit]) -> None:
        self.fits = read_fits(fits)
        self._models = as_members(self.fits)
        self._members = [Fit(model) for model in self._models]
        # What describes the model, for plots. It refuses whatever would need one fit's rows.
        self._model = self._models[0]
        first = self.fits[0]
        self.names = first.names
        self.labels = first.labels
        self.link = first.link
        self.n = max(fit.n for fit in self.fits)
        self.n_dropped = max(fit.n_dropped for fit in self.fits)
        self.n_censored = {k: max(fit.n_censored[k] for fit in self.fits) for k in first.n_censored}
        betas = torch.stack([fit.beta for fit in self.fits])
        covariances = torch.stack([fit.cov for fit in self.fits])
        self.beta: Tensor = betas.mean(0)
        self.cov: Tensor = coefficients.total_covariance(betas, covariances)
        self.se: Tensor = self.cov.diagonal().sqrt()

    def _state(self) -> dict[str, Any]:
        return {"fits": self.fits}

    def _restore(self, state: dict[str, Any], version: int) -> None:
        PooledFit.__init__(self, state["fits"])

    def __repr__(self) -> str:
        return (
            f"PooledFit(imputations={len(self.fits)}, predictors={len(self.names)}, "
            f"link={self.link.name!r})"
        )

    def __getattr__(self, name: str) -> Any:
        if "fits" in vars(self) and (hasattr(Fit, name) or name in vars(self.fits[0])):
            raise AttributeError(f"Rubin's rules do not pool {name}. Ask each of .fits for it.")
        raise AttributeError(f"'PooledFit' object has no attribute {name!r}")

    def summary(self, level: float = 0.95) -> str:
        """The pooled fit as text, to print."""
        return summary(self.fits, level)

    def coef_table(self, level: float = 0.95, part: str = "location") -> pd.DataFrame:
        """The table of :func:`pool`, or for ``"random"`` the pooled standard deviations."""
        if isinstance(level, str):
            level, part = 0.95, level
        return coefficients.coefficient_table(self.fits, level, part)

    def anova(self, test: str = "wald") -> pd.DataFrame:
        """The D1 test of each line of :meth:`Fit.anova`."""
        if test != "wald":
            raise ValueError(f"test is {test!r}, but pooled fits have only 'wald' tests.")
        return coefficients.anova(self._models)

    def knots(self) -> dict[str, list[float]]:
        """Each spline's knots, which all the fits share."""
        return self.fits[0].knots()

    def typical_rows(self, **values: Any) -> pd.DataFrame:
        """As :meth:`Fit.typical_rows`, at the middle one of the imputations' medians."""
        return self._members[0].typical_rows(**values)

    def linear_predictor(self, new: Any = None, *, offset: Any = None) -> pd.Series:
        """The mean of the fits' own."""
        each = [fit.linear_predictor(new, offset=offset) for fit in self._members]
        return sum(each[1:], each[0]) / len(each)

    def varying_effect(
        self, name: str, level: float = 0.95, *, stratum: Any = None
    ) -> pd.DataFrame:
        """Pooled as it is, at the cutpoints that all the fits have."""
        tables = [fit.varying_effect(name, level, stratum=stratum) for fit in self._members]
        return pooled_table(levels.on_shared_levels(tables), Scale.plain(), level, self._dfs)

    def transformation(
        self, y: Any = None, level: float | None = 0.95, simultaneous: bool = False, **more: Any
    ) -> pd.DataFrame:
        """Pooled as it is; by default at each level at which every fit's A is finite."""

        def ask(fit: Fit, **options: Any) -> pd.DataFrame:
            if y is None:
                return levels.transformation_at_all(fit, self.fits, level=level, **options, **more)
            return fit.transformation(y, level, **options, **more)

        table = self._pooled(ask, Scale.plain(), level, simultaneous)
        return table[~np.isinf(table["estimate"])].reset_index(drop=True) if y is None else table

    def cdf(
        self, new: Any, y: Any, level: float | None = 0.95, simultaneous: bool = False, **more: Any
    ) -> pd.DataFrame:
        """Pooled on the link's scale."""
        ask = partial(Fit.cdf, new=new, y=y, level=level, **more)
        return self._pooled(ask, Scale.of_cdf(self.link), level, simultaneous)

    def exceedance(
        self, new: Any, y: Any, level: float | None = 0.95, simultaneous: bool = False, **more: Any
    ) -> pd.DataFrame:
        """Pooled on the link's scale."""
        ask = partial(Fit.exceedance, new=new, y=y, level=level, **more)
        return self._pooled(ask, Scale.of_exceedance(self.link), level, simultaneous)

    def probabilities(
        self, new: Any, level: float | None = 0.95, *, offset: Any = None, **arrays: Any
    ) -> pd.DataFrame:
        """Pooled on the log odds, so a row's add up to nearly 1, but not exactly."""
        rows = [read_rows(model, new, offset, arrays) for model in self._models]
        tables = levels.mass_tables(self._models, rows, level)
        return pooled_table(tables, Scale.log_odds(), level, self._dfs)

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
        """Read from the pooled :meth:`cdf` and its limits."""
        rows = [read_rows(model, new, offset, arrays) for model in self._models]
        q = read_probabilities(q, self._model.device)
        found = quantiles.pooled_quantiles(self._models, rows, q, level, method)
        return long_table(rows[0].labels, {"q": q.cpu().numpy()}, found.columns(self._model))

    def mean(self, new: Any, level: float | None = 0.95, **more: Any) -> pd.DataFrame:
        """Pooled as it is."""
        return self._pooled(partial(Fit.mean, new=new, level=level, **more), Scale.plain(), level)

    def trimmed_mean(
        self, new: Any, bounds: Any = None, level: float | None = 0.95, **more: Any
    ) -> pd.DataFrame:
        """Pooled as it is."""
        levels.require_same_ends(self._models, "trimmed_mean", bounds)
        ask = partial(Fit.trimmed_mean, new=new, bounds=bounds, level=level, **more)
        return self._pooled(ask, Scale.plain(), level)

    def restricted_mean(
        self, new: Any, tau: float | None = None, level: float | None = 0.95, **more: Any
    ) -> pd.DataFrame:
        """Pooled as it is."""
        levels.require_same_ends(self._models, "restricted_mean", tau)
        ask = partial(Fit.restricted_mean, new=new, tau=tau, level=level, **more)
        return self._pooled(ask, Scale.plain(), level)

    def distribution(self, new: Any, **more: Any) -> EnsembleDistribution:
        """The mixture of the fits' predictive distributions."""
        return EnsembleDistribution([fit.distribution(new, **more) for fit in self._members])

    def effects(
        self,
        ranges: Mapping[str, Any] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Ratios are pooled on the log scale."""
        scale = Scale.log() if intervals.meaning_of(self.link)[2] else Scale.plain()
        return self._pooled(partial(Fit.effects, ranges=ranges, at=at, level=level), scale, level)

    def contrast(
        self,
        a: Any,
        b: Any,
        of: str = "linear",
        at: Any = None,
        level: float = 0.95,
        *,
        ratio: bool = False,
        simultaneous: bool = False,
        **more: Any,
    ) -> pd.DataFrame:
        """A difference is pooled as it is, and a ratio on the log scale."""
        levels.require_same_ends(self._models, of, at)
        ask = partial(Fit.contrast, a=a, b=b, of=of, at=at, level=level, ratio=ratio, **more)
        return self._pooled(ask, _contrast_scale(of, ratio, more), level, simultaneous)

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
        """The D1 test that all the lines of a :meth:`contrast` are zero."""
        levels.require_same_ends(self._models, of, at)
        quantity, differences = contrasts.Quantity.read(of, at, None, "linear"), []
        for model in self._models:
            sides = contrasts.Sides.read(model, a, b, offsets, pairs, versus)
            differences.append(contrasts.tested_differences(model, sides, quantity))
        return coefficients.contrast_test(self._models, differences)

    def pairwise(
        self,
        predictor: str,
        of: str = "linear",
        at: Any = None,
        level: float = 0.95,
        *,
        ratio: bool = False,
        simultaneous: bool = True,
        **more: Any,
    ) -> pd.DataFrame:
        """Pooled as a :meth:`contrast` is."""
        levels.require_same_ends(self._models, of, at)
        more |= {"predictor": predictor, "of": of, "at": at, "level": level, "ratio": ratio}
        alone = [fit.pairwise(simultaneous=False, **more) for fit in self._members]
        together = [fit.pairwise(**more) for fit in self._members] if simultaneous else None
        table = pooled_table(alone, _contrast_scale(of, ratio, more), level, self._dfs, together)
        return table.assign(p=adjusted_p(table["p"], alone, together)) if together else table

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
        """A mean is pooled as it is, a share on the log odds, and a quantile through the CDF."""
        levels.require_same_ends(self._models, of, at)
        quantity = contrasts.Quantity.read(of, at, method, averages.SHARES)
        pairs = zip(self._models, self._data_for_each(data), strict=True)
        populations = [Population.read(model, own, columns) for model, own in pairs]
        if quantity.of == "quantile":
            return quantiles.average_table(populations, values, quantity, level, by)
        tables = [averages.average(each, values, quantity, level, by) for each in populations]
        if quantity.of == averages.SHARES:
            tables = levels.on_all_levels(self._models, tables)
        scale = Scale.log_odds() if _is_probability(of) else Scale.plain()
        return pooled_table(tables, scale, level, self._dfs)

    def average_contrast(
        self,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        of: str = "mean",
        at: Any = None,
        level: float = 0.95,
        *,
        ratio: bool = False,
        **more: Any,
    ) -> pd.DataFrame:
        """Pooled as a :meth:`contrast` is; the probabilistic index, on the log odds."""
        ask = partial(Fit.average_contrast, a=a, b=b, ratio=ratio)
        return self._averaged(ask, of, at, level, _contrast_scale(of, ratio, more), more)

    def average_slope(
        self, predictor: str, of: str = "mean", at: Any = None, level: float = 0.95, **more: Any
    ) -> pd.DataFrame:
        """Pooled as it is."""
        ask = partial(Fit.average_slope, predictor=predictor)
        return self._averaged(ask, of, at, level, Scale.plain(), more)

    def save(
        self, path: str | os.PathLike[str], rows: bool = True, *, max_levels: int | None = None
    ) -> None:
        """Write all the fits to one file, for :func:`torchcpm.load`; see :meth:`Fit.save`."""
        models = [rowless.form_to_save(fit._model, rows, max_levels) for fit in self.fits]
        archive.write(path, KIND, storage.FORMAT_VERSION, list(map(storage.content_of, models)))

    @property
    def _dfs(self) -> list[float]:
        return [model.df for model in self._models]

    def _pooled(
        self, ask: Question, scale: Scale, level: float | None, simultaneous: bool = False
    ) -> pd.DataFrame:
        tables = [ask(fit) for fit in self._members]
        together = [ask(fit, simultaneous=True) for fit in self._members] if simultaneous else None
        return pooled_table(tables, scale, level, self._dfs, together)

    def _averaged(
        self, ask: Question, of: str, at: Any, level: float, scale: Scale, more: dict[str, Any]
    ) -> pd.DataFrame:
        levels.require_same_ends(self._models, of, at)
        pairs = zip(self._members, self._data_for_each(more.pop("data", None)), strict=True)
        tables = [ask(fit, of=of, at=at, level=level, data=own, **more) for fit, own in pairs]
        if of == averages.SHARES:
            tables = levels.on_all_levels(self._models, tables)
        return pooled_table(tables, scale, level, self._dfs)

    def _data_for_each(self, data: Any) -> Sequence[Any]:
        is_list = isinstance(data, list | tuple)
        if not (is_list and all(len(getattr(each, "shape", ())) == 2 for each in data)):
            return [data] * len(self.fits)
        if len(data) != len(self.fits):
            raise ValueError(
                f"data has {len(data)} tables for {len(self.fits)} fits. Pass one, or one for each."
            )
        return data


def _is_probability(of: str) -> bool:
    return of in ("cdf", "exceedance", averages.SHARES)


def _contrast_scale(of: str, ratio: bool, more: Mapping[str, Any]) -> Scale:
    if ratio:
        return Scale.log()
    if of == averages.PROBABILISTIC_INDEX:
        return Scale.log_odds()
    largest = 1 if more.get("versus") is None else 2
    return Scale.plain(-largest, largest) if _is_probability(of) else Scale.plain()
