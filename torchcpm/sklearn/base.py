"""What the estimators share: reading rows, and turning a distribution into predictions."""

import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

from torchcpm.distributions import CategoryDistribution, OutcomeDistribution
from torchcpm.heads import Head
from torchcpm.inputs.arrays import as_weights, require_length
from torchcpm.inputs.foreign import as_pandas
from torchcpm.inputs.messages import listed, warn
from torchcpm.io.columns import on_host, shared_index
from torchcpm.metrics import concordance
from torchcpm.outcomes import (
    Censored,
    as_training_outcome,
    label_codes,
    nearest_labels,
    outcome_labels,
)

_PREDICTION_ROWS = 4096
_SCORED_TIMES = 32


class Estimator(BaseEstimator, ABC):
    """A subclass from ``engines`` fits and predicts; one from below reads the outcome."""

    head_: Head
    labels_: list[Any] | None

    @abstractmethod
    def _read_rows(self, X: Any, reset: bool) -> Any: ...

    @abstractmethod
    def _read_outcome(self, y: Any) -> Any:
        """Checked numbers, ``Censored``, or ordered categories."""

    @abstractmethod
    def _fit(self, X: Any, y: Any, weights: torch.Tensor | None) -> None: ...

    @abstractmethod
    def _distribution(self, X: Any) -> OutcomeDistribution:
        """As the head sees the outcome: categories are their positions."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit to X (n, p) and y (n,), with weights (n,). See the class's example."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        shared_index(X=X, y=y, sample_weight=sample_weight)
        X, y = self._read_rows(on_host(X), reset=True), self._read_outcome(as_pandas(y))
        require_length(len(y), "y", len(X))
        self.labels_ = outcome_labels(y)
        if sample_weight is not None:
            if isinstance(sample_weight, numbers.Real):
                sample_weight = np.full(len(X), sample_weight)
            sample_weight = as_weights(sample_weight, len(X), torch.device("cpu"))
            if self.labels_ is not None and len(set(np.asarray(y)[sample_weight.numpy() > 0])) < 2:
                raise ValueError("sample_weight leaves only one class of y. Give weight to two.")
        self._fit(X, y, sample_weight)
        return self

    def predict_distribution(self, X: Any) -> OutcomeDistribution:
        """The distribution of y for each row of X (n, p): float64, on y's own scale.

        Example:
            >>> from torchcpm.sklearn import CPMRegressor
            >>> model = CPMRegressor().fit([[1], [2], [3], [4]], [2.0, 1.0, 9.0, 4.0])
            >>> model.predict_distribution([[1], [4]]).icdf(0.5).tolist()
            [2.0, 4.0]
        """
        dist = self._distribution(self._new_rows(X))
        return dist if self.labels_ is None else CategoryDistribution(dist, self.labels_)

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._read_rows(on_host(X), reset=False)


class Regressor(RegressorMixin, Estimator):
    prediction: str

    def predict(self, X: Any) -> np.ndarray:
        """The mean or median (n,) for each row of X (n, p), as ``prediction`` says.

        For ordered categories it is the median category.

        Example:
            >>> from torchcpm.sklearn import CPMRegressor
            >>> CPMRegressor().fit([[1], [2], [3]], [2.0, 1.0, 9.0]).predict([[2]]).shape
            (1,)
        """
        X = self._new_rows(X)
        has_mean = self.head_.has_mean and self.labels_ is None
        if self.prediction == "mean" and not has_mean:
            raise ValueError(
                "prediction='mean': a censored, categorical or Cauchy-tailed outcome has no "
                "identified mean. Use prediction='median'."
            )
        parts = []
        for start in range(0, len(X), _PREDICTION_ROWS):
            dist = self._distribution(X[start : start + _PREDICTION_ROWS])
            parts.append(dist.mean if has_mean and self.prediction != "median" else dist.icdf(0.5))
        values = torch.cat(parts).double().cpu().numpy()
        return values if self.labels_ is None else nearest_labels(values, self.labels_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R squared of ``predict``, for X (n, p) and numbers y (n,).

        For scikit-survival's structured y it is Harrell's concordance, as in that library.

        Example:
            >>> from torchcpm.sklearn import CPMRegressor
            >>> X, y = [[1], [2], [3], [4]], [2.0, 1.0, 9.0, 4.0]
            >>> CPMRegressor().fit(X, y).score(X, y) < 1
            True
        """
        if (times := _as_survival_times(y)) is not None:
            grid = times.low.double().unique()
            grid = grid[:: len(grid) // _SCORED_TIMES + 1, None]
            # The log odds of survival rank rows whose medians tie, or lie beyond the follow-up.
            ended, lasting = self._distribution(self._new_rows(X))._log_tails(
                grid.to(self.head_.shift.device)
            )
            ranks = lasting.logsumexp(0) - ended.logsumexp(0)
            return float(concordance(ranks, times, on_host(sample_weight)))
        if isinstance(y, Censored) or outcome_labels(y) is not None:
            raise ValueError(
                "y is censored or categorical, so it has no R squared. Score it with "
                "predict_distribution(X).log_prob(y), as a scoring= function of your own."
            )
        return float(super().score(X, on_host(y), on_host(sample_weight)))

    def _read_outcome(self, y: Any) -> Any:
        if self.prediction not in ("auto", "mean", "median"):
            raise ValueError(f"prediction is {self.prediction!r}. Use 'auto', 'mean' or 'median'.")
        if outcome_labels(y) is not None:
            return y
        if (times := _as_survival_times(y)) is not None:
            return as_training_outcome(times)
        if not isinstance(y, Censored):
            y = check_array(column_or_1d(on_host(y), warn=True), ensure_2d=False, input_name="y")
        return as_training_outcome(y).cpu()


def _as_survival_times(y: Any) -> Censored | None:
    """scikit-survival's outcome is a structured array of an event flag and a time."""
    if not isinstance(y, np.ndarray) or y.dtype.names is None:
        return None
    kinds = [y.dtype[name].kind for name in y.dtype.names]
    if len(kinds) != 2 or kinds.count("b") != 1:
        raise ValueError(
            f"y has the fields {listed(y.dtype.names)}. A structured outcome has a boolean event "
            "and a time, as sksurv.util.Surv makes; or pass Censored.from_events(time, event)."
        )
    event, time = y.dtype.names if kinds[0] == "b" else y.dtype.names[::-1]
    return Censored.from_events(y[time].copy(), y[event].copy())


class Classifier(ClassifierMixin, Estimator):
    """Attributes:
    classes_: The classes seen, sorted as scikit-learn's metrics expect; not in their own order.
    labels_: The classes from lowest to highest.
    """

    order: Any

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability (n, classes) of each of ``classes_``, for each row of X (n, p).

        Example:
            >>> from torchcpm.sklearn import CPMClassifier
            >>> model = CPMClassifier().fit([[1], [2], [3], [4], [5]], [1, 2, 1, 3, 2])
            >>> model.predict_proba([[1], [5]]).shape
            (2, 3)
        """
        probs = self.predict_distribution(X).probs.double().cpu().numpy()
        return probs[:, label_codes(self.classes_, self.labels_ or [], "classes_").numpy()]

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class (n,) for each row of X (n, p). See the class's example."""
        best = self.predict_proba(X).argmax(1)
        return np.asarray(self.classes_[best])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of ``predict``, for X (n, p) and classes y (n,)."""
        return float(super().score(X, on_host(y), on_host(sample_weight)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # The checks' classes lie in no order.
        tags.classifier_tags.poor_score = True
        return tags

    def _read_outcome(self, y: Any) -> Any:
        dtype = getattr(y, "dtype", None)
        declared = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
        order = (
            self.order
            if self.order is not None
            else getattr(dtype, "categories", None)
            if declared
            else None
        )
        values = column_or_1d(on_host(y), warn=True)
        if pd.isna(values).any() or (values.dtype.kind == "f" and np.isinf(values).any()):
            raise ValueError("y has missing (NaN) or infinite values. Drop those rows.")
        if order is None:
            check_classification_targets(values)
        self.classes_ = np.unique(values)
        if len(self.classes_) < 2:
            raise ValueError("y has only one class. A model needs at least two.")
        if order is None and len(self.classes_) > 2 and isinstance(self.classes_[0], str):
            warn(
                f"y's classes are taken in alphabetical order: {listed(self.classes_)}. State "
                "their own with order=, or pass an ordered categorical."
            )
        labels = pd.Index(self.classes_ if order is None else order).tolist()
        return pd.Categorical.from_codes(label_codes(values, labels, "y").numpy(), labels, True)
