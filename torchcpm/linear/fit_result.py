"""The fitted linear model, as users see it."""

import os
from functools import cached_property
from typing import Any

from torch import Tensor

from torchcpm import legacy
from torchcpm.heads import CPMHead
from torchcpm.linear import saving
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import (
    facts,
    summary,
)
from torchcpm.linear.inference.fitted_head import fitted_head
from torchcpm.linear.questions.checks import Checks
from torchcpm.linear.questions.comparisons import Comparisons
from torchcpm.linear.questions.estimates import Estimates
from torchcpm.linear.questions.predictions import Predictions
from torchcpm.linear.sharing.coarse import coarsened
from torchcpm.linear.sharing.rowless import without_rows
from torchcpm.links import get_link, link_state
from torchcpm.pickling import Versioned


class Fit(Estimates, Predictions, Comparisons, Checks, Versioned):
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
        self.loglik, self.aic = model.solution.loglik, facts.aic(model)
        self.converged, self.iterations = model.solution.converged, model.solution.iterations
        self.n, self.n_dropped = model.rows, model.sample.dropped
        self.n_censored = facts.censored_counts(model)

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

    def summary(self, level: float = 0.95) -> str:
        """The fit as text, to print.

        Example:
            >>> fit.summary().splitlines()[0]
            'Cumulative probability model: mercury ~ rcs(age, 4) + sex'
        """
        return summary.summary(self._model, level)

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
        if max_levels is not None and rows:
            raise ValueError("max_levels is for a file without rows. Pass rows=False too.")
        model = (
            self._model
            if rows
            else without_rows(self._model)
            if max_levels is None
            else coarsened(self._model, max_levels)
        )
        saving.write(model, path)


def _own_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """What the model cannot give again: a head that may have been trained on, or a user's notes."""
    derived = "_model names link labels beta cov se loglik aic converged iterations n n_dropped"
    return {k: v for k, v in attributes.items() if k not in (*derived.split(), "n_censored")}
