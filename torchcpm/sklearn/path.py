"""Estimators that select among many columns, by the lasso or elastic net."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from torchcpm.linear import fit_path
from torchcpm.links import Link
from torchcpm.outcomes import Censored
from torchcpm.sklearn.base import Classifier, Regressor
from torchcpm.sklearn.engines import LinearEngine

_PASSED = ("link", "l1_ratio", "lambdas", "min_ratio", "penalty_factors", "together", "device")


class PathEngine(LinearEngine):
    def _read_rows(self, X: Any, reset: bool) -> np.ndarray:
        checks = {"dtype": [np.float64, np.float32], "ensure_min_samples": 2 if reset else 1}
        return np.asarray(validate_data(self, X, reset=reset, **checks))

    def _fit(self, X: np.ndarray, y: Any, weights: torch.Tensor | None) -> None:
        seed, names = self.random_state, getattr(self, "feature_names_in_", None)
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        self.path_ = fit_path(
            X if names is None else pd.DataFrame(X, columns=names, dtype=np.float64, copy=False),
            y,
            bounds=getattr(self, "bounds", None),
            folds=self._folds(X, y),
            weights=weights,
            seed=int(seed),
            **{name: getattr(self, name) for name in _PASSED},
        )
        self.lambda_ = self.path_._lambda(self.at)
        self.coef_ = self.path_.coefficients(self.lambda_).to_numpy()
        self.head_ = self.path_.head(self.lambda_).requires_grad_(False)

    def _folds(self, X: np.ndarray, y: Any) -> Any:
        """A splitter's test sets become each row's label."""
        if self.cv is None or isinstance(self.cv, numbers.Number):
            return self.cv
        labels, tested, rest = np.zeros(len(X), dtype=int), np.zeros(len(X), dtype=int), True
        values = None if isinstance(y, Censored) else np.asarray(getattr(y, "codes", y))
        for number, (train, test) in enumerate(check_cv(self.cv).split(X, values)):
            labels[test] = number
            tested[test] += 1
            rest &= len(np.union1d(train, test)) == len(train) + len(test) == len(X)
        if not (rest and (tested == 1).all()):
            raise ValueError(
                "cv must hold out each row once, and train on all the rest. Use a count, or folds "
                "such as KFold's or GroupKFold's."
            )
        return labels


class PathCPMRegressor(Regressor, PathEngine):
    """:func:`torchcpm.fit_path` for X (n, p) and y (n,), predicting at one lambda.

    Args:
        link, bounds, l1_ratio, lambdas, min_ratio, penalty_factors, together, device: As for
            :func:`torchcpm.fit_path`.
        cv: A count of folds, a splitter, a list of splits, or None for no cross-validation.
        at: ``"best"``, ``"1se"``, or a value of lambda.
        prediction: As for :class:`CPMRegressor`.
        random_state: For a count of folds.

    Attributes:
        coef_, lambda_: (p,) with exact zeros, and the lambda that gave them.
        path_: The whole :class:`~torchcpm.PathFit`.

    Example:
        >>> from torchcpm.sklearn import PathCPMRegressor
        >>> X = torch.randn(60, 200)
        >>> y = (3 * X[:, 7] + torch.randn(60)).exp()
        >>> model = PathCPMRegressor(lambdas=3, min_ratio=0.4).fit(X, y)
        >>> int(model.coef_.argmax())
        7
    """

    def __init__(
        self,
        link: str | Link = "logit",
        bounds: Any = None,
        *,
        l1_ratio: float = 1.0,
        lambdas: Any = 100,
        min_ratio: float | None = None,
        penalty_factors: Any = None,
        together: Any = False,
        cv: Any = 5,
        at: float | str = "best",
        prediction: str = "auto",
        device: str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.link, self.bounds = link, bounds
        self.l1_ratio, self.penalty_factors, self.together = l1_ratio, penalty_factors, together
        self.lambdas, self.min_ratio = lambdas, min_ratio
        self.cv, self.at, self.random_state = cv, at, random_state
        self.prediction, self.device = prediction, device


class PathCPMClassifier(Classifier, PathEngine):
    """:class:`PathCPMRegressor` for ordered classes. ``order`` is as for :class:`CPMClassifier`.

    Example:
        >>> from torchcpm.sklearn import PathCPMClassifier
        >>> X = torch.randn(60, 200)
        >>> grade = (X[:, 7] + torch.randn(60)).round().clamp(-1, 1).long()
        >>> PathCPMClassifier(lambdas=3, min_ratio=0.4).fit(X, grade).predict_proba(X).shape
        (60, 3)
    """

    def __init__(
        self,
        link: str | Link = "logit",
        *,
        order: Sequence[Any] | None = None,
        l1_ratio: float = 1.0,
        lambdas: Any = 100,
        min_ratio: float | None = None,
        penalty_factors: Any = None,
        together: Any = False,
        cv: Any = 5,
        at: float | str = "best",
        device: str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.link, self.order = link, order
        self.l1_ratio, self.penalty_factors, self.together = l1_ratio, penalty_factors, together
        self.lambdas, self.min_ratio = lambdas, min_ratio
        self.cv, self.at, self.random_state = cv, at, random_state
        self.device = device
