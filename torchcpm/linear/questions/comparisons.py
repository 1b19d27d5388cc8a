"""Effects, contrasts and averages."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import (
    averages,
    contrasts,
    effects,
)
from torchcpm.linear.inference.population import Population


class Comparisons:
    _model: Model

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
            pairs: ``scale``, ``nominal``, ``strata`` or ``groups`` arrays, for a and for b; and
                ``random``, once or for each.

        Example:
            >>> fit.contrast({"age": 60}, {"age": 30}, "median", ratio=True)["held"].item()
            "sex = 'female'"
        """
        quantity = contrasts.Quantity.read(of, at, method, "linear")
        sides = contrasts.Sides.read(self._model, a, b, offsets, pairs)
        return contrasts.contrast(self._model, sides, quantity, level, ratio, simultaneous, seed)

    def contrast_test(
        self,
        a: Any,
        b: Any,
        of: str = "linear",
        at: Any = None,
        *,
        offsets: tuple[Any, Any] = (None, None),
        **pairs: Any,
    ) -> pd.Series:
        """The Wald test (chi2, df, p) that all the lines of a :meth:`contrast` are zero.

        Example:
            >>> int(fit.contrast_test({"age": [20, 40, 50, 60, 70]}, {"age": 30})["df"])
            3
        """
        sides = contrasts.Sides.read(self._model, a, b, offsets, pairs)
        return contrasts.joint_test(
            self._model, sides, contrasts.Quantity.read(of, at, None, "linear")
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
        **columns: Any,
    ) -> pd.DataFrame:
        """A summary of the outcome in a whole population: by default, the fitted rows.

        Its error includes that of having sampled the population's predictors.

        Args:
            of, at, method: As in :meth:`contrast`, except ``"linear"``.
            values: Predictors to set to one value for everyone, such as ``{"arm": 1}``.
            data: Other rows to average over.
            columns: Those rows' ``weights``, ``cluster`` or ``offset``, if not in the columns
                that the fit used; and whatever else their predictions need.

        Example:
            >>> round(fit.average("exceedance", 5.8)["estimate"].item(), 3)
            0.027
        """
        quantity = contrasts.Quantity.read(of, at, method, None)
        return averages.average(
            Population.read(self._model, data, columns), values, quantity, level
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
        **columns: Any,
    ) -> pd.DataFrame:
        """:meth:`average` with everyone set to ``a``, minus (or over) the same with ``b``.

        ``of="probabilistic_index"`` is the chance that someone given ``a`` has a larger outcome
        than someone else given ``b``, with half of any ties. Its ``ratio`` is that chance's odds.

        Example:
            >>> men, women = {"sex": "male"}, {"sex": "female"}
            >>> list(fit.average_contrast(men, women, "probabilistic_index").columns)
            ['estimate', 'se', 'lower', 'upper', 'censored', 'p']
        """
        quantity = contrasts.Quantity.read(of, at, method, averages.INDEX)
        population = Population.read(self._model, data, columns)
        return averages.average_contrast(population, a, b, quantity, level, ratio)
