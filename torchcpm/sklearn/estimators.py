"""Regressors that follow scikit-learn's conventions and also predict whole distributions."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torchcpm.distributions import EnsembleDistribution, OutcomeDistribution
from torchcpm.heads import Head, SmoothCPMHead
from torchcpm.inputs.arrays import as_tensor, as_weights, require_length, unmasked
from torchcpm.linear import fit
from torchcpm.links import Link
from torchcpm.outcomes import Censored, as_training_outcome, nearest_labels, outcome_labels
from torchcpm.tabular.members import FeatureScaler, Members
from torchcpm.tabular.training import Schedule, train

_PREDICTION_ROWS = 4096


class _Regressor(RegressorMixin, BaseEstimator, ABC):
    head_: Head
    prediction: str

    @abstractmethod
    def _distribution(self, X: np.ndarray) -> OutcomeDistribution: ...

    def predict_distribution(self, X: Any) -> OutcomeDistribution:
        """The distribution of y for each row of X (n, p): float64, on y's own scale.

        Example:
            >>> from torchcpm.sklearn import CPMRegressor
            >>> model = CPMRegressor().fit([[1], [2], [3], [4]], [2.0, 1.0, 9.0, 4.0])
            >>> model.predict_distribution([[1], [4]]).icdf(0.5).tolist()
            [2.0, 4.0]
        """
        return self._distribution(self._new_rows(X))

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

        Example:
            >>> from torchcpm.sklearn import CPMRegressor
            >>> X, y = [[1], [2], [3], [4]], [2.0, 1.0, 9.0, 4.0]
            >>> CPMRegressor().fit(X, y).score(X, y) < 1
            True
        """
        if isinstance(y, Censored) or outcome_labels(y) is not None:
            raise ValueError(
                "y is censored or categorical, so it has no R squared. Score it with "
                "predict_distribution(X).log_prob(y), as a scoring= function of your own."
            )
        return float(super().score(X, _on_host(y), _on_host(sample_weight)))

    def _new_rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(validate_data(self, _on_host(X), dtype=np.float64, reset=False))

    def _training_rows(self, X: Any, y: Any) -> tuple[np.ndarray, Any]:
        """y comes back as checked numbers, or as it was if it is categorical."""
        if self.prediction not in ("auto", "mean", "median"):
            raise ValueError(f"prediction is {self.prediction!r}. Use 'auto', 'mean' or 'median'.")
        checks = {"dtype": np.float64, "ensure_min_samples": 2}
        self.labels_ = outcome_labels(y)
        if isinstance(y, Censored) or self.labels_ is not None:
            X = validate_data(self, _on_host(X), **checks)
            require_length(len(y), "y", len(X))
        else:
            X, y = validate_data(self, _on_host(X), _on_host(y), y_numeric=True, **checks)
        return X, as_training_outcome(y) if self.labels_ is None else y


class CPMRegressor(_Regressor):
    """The linear model of :func:`torchcpm.fit`, for X (n, p) and y (n,).

    Args:
        link, bounds, ridge, solver, device: As for :func:`torchcpm.fit`. The default ridge is
            too small to matter, except that one-hot blocks and separation then give finite fits.
        prediction: What ``predict`` gives: ``"mean"``, ``"median"``, or ``"auto"`` for the mean
            wherever it is identified.

    Attributes:
        coef_: (p,); zero for a constant column.
        fit_: The :class:`~torchcpm.Fit` to the other columns, for inference.

    Example:
        >>> from torchcpm.sklearn import CPMRegressor
        >>> CPMRegressor().fit([[1], [2], [3], [4], [5]], [0.2, 1.5, 0.9, 7, 3.1]).coef_.round(2)
        array([1.45])
    """

    def __init__(
        self,
        link: str | Link = "logit",
        bounds: Any = None,
        *,
        ridge: float = 1e-5,
        solver: str = "newton",
        prediction: str = "auto",
        device: str | None = None,
    ) -> None:
        self.link, self.bounds, self.ridge, self.solver = link, bounds, ridge, solver
        self.prediction, self.device = prediction, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "CPMRegressor":
        """Fit to X (n, p) and y (n,), with frequency weights (n,). See the class's example."""
        X, y = self._training_rows(X, y)
        used = X
        if sample_weight is not None:
            if isinstance(sample_weight, numbers.Real):
                sample_weight = np.full(len(X), sample_weight)
            sample_weight = as_weights(sample_weight, len(X), torch.device("cpu"))
            used = X[sample_weight.numpy() > 0]
        varies = np.ptp(used, axis=0) > 0
        options: dict[str, Any] = {
            "solver": self.solver,
            "device": self.device,
            "ridge": self.ridge,
        }
        self.fit_ = fit(X[:, varies], y, self.link, self.bounds, sample_weight, **options)
        self.head_ = self.fit_.head.requires_grad_(False)
        self.coef_ = np.zeros(X.shape[1])
        self.coef_[varies] = self.fit_.beta.cpu().numpy()
        return self

    def _distribution(self, X: np.ndarray) -> OutcomeDistribution:
        return self.head_.forward(as_tensor(X @ self.coef_, "X").to(self.head_.shift.device))


class DeepCPMRegressor(_Regressor):
    """An ensemble of neural transformation models, for X (n, p) and y (n,).

    Each network sets the shift, scale and shape of a :class:`~torchcpm.SmoothCPMHead`. Rows that
    each holds out decide when training stops and how much the predictions are widened.

    Args:
        link, bounds, knots: As for the head.
        n_members, hidden: The number of networks, and their layers' widths.
        max_steps, batch_size: By default, chosen from the number of rows.
        learning_rate, dropout: For AdamW, with a cosine decay.
        validation_fraction: The share of rows that each network holds out, up to 1,000 rows.
        prediction: As for :class:`CPMRegressor`.
        random_state: Seeds everything; torch's global random state is left alone.

    Attributes:
        n_iter_: The step whose weights were kept.

    Example:
        >>> from torchcpm.sklearn import DeepCPMRegressor
        >>> X, y = torch.randn(40, 2), torch.randn(40)
        >>> model = DeepCPMRegressor(max_steps=5, random_state=0).fit(X, y)
        >>> model.predict_distribution(X).crps(y).shape
        torch.Size([40])
    """

    def __init__(
        self,
        link: str | Link = "logit",
        bounds: Any = None,
        *,
        knots: int = 20,
        n_members: int = 5,
        hidden: Sequence[int] = (128, 128, 128),
        max_steps: int | None = None,
        batch_size: int | None = None,
        learning_rate: float = 4e-3,
        dropout: float = 0.05,
        validation_fraction: float = 0.1,
        prediction: str = "auto",
        device: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.link, self.bounds, self.knots = link, bounds, knots
        self.n_members, self.hidden = n_members, hidden
        self.max_steps, self.batch_size = max_steps, batch_size
        self.learning_rate, self.dropout = learning_rate, dropout
        self.validation_fraction, self.prediction = validation_fraction, prediction
        self.device, self.random_state = device, random_state

    def fit(self, X: Any, y: Any) -> "DeepCPMRegressor":
        """Fit to X (n, p) and y (n,), which may be ``Censored``. See the class's example."""
        X, y = self._training_rows(X, y)
        schedule, device = self._schedule(len(X)), torch.device(self.device or "cpu")
        seed = int(check_random_state(self.random_state).randint(2**31))
        generator = torch.Generator(device).manual_seed(seed)
        head = SmoothCPMHead.from_outcomes(
            y, self.link, self.bounds, knots=self.knots, conditioning="full"
        )
        head, y = head.requires_grad_(False).to(device), as_training_outcome(y).to(device)
        self.scaler_ = FeatureScaler(X)
        # A shape that depends on x needs many rows.
        gain = min(0.3, len(X) / 8000)
        network = Members(
            self.n_members, X.shape[1], self.hidden, head.in_features, gain, generator
        )
        inputs = torch.from_numpy(self.scaler_(X)).to(device, torch.float32)
        trained = train(network, head, inputs, y, schedule, generator)
        self.head_, self.network_ = head.double(), trained.network.double()
        self.log_widening_, self.n_iter_ = trained.log_widening, trained.steps
        return self

    def _schedule(self, rows: int) -> Schedule:
        counts = {
            "n_members": self.n_members,
            "max_steps": self.max_steps,
            "batch_size": self.batch_size,
        }
        if np.ndim(self.hidden) != 1:
            raise ValueError(f"hidden is {self.hidden!r}. List the widths, such as (128, 128).")
        for name, count in counts.items():
            if count is not None and not (isinstance(count, numbers.Integral) and count > 0):
                raise ValueError(f"{name} is {count!r}. Use a whole number, at least 1.")
        if not (
            0 <= self.dropout < 1 and 0 < self.validation_fraction < 1 and self.learning_rate > 0
        ):
            raise ValueError(
                "dropout must lie in [0, 1), validation_fraction in (0, 1), and learning_rate "
                "above 0. Correct the one that does not."
            )
        steps = self.max_steps or min(10 * rows, 3000 + rows // 8, 20_000)
        batch = self.batch_size or min(rows, 256, max(64, rows // 50))
        return Schedule(steps, batch, self.learning_rate, self.dropout, self.validation_fraction)

    def _distribution(self, X: np.ndarray) -> OutcomeDistribution:
        inputs = torch.from_numpy(self.scaler_(X)).to(self.head_.shift.device)
        members = len(self.network_.frequencies)
        parts = [self.network_(x.expand(members, -1, -1)) for x in inputs.split(_PREDICTION_ROWS)]
        eta = torch.cat(parts, 1)
        eta[..., 1] += self.log_widening_
        return EnsembleDistribution([self.head_(each) for each in eta])


def _on_host(values: Any) -> Any:
    values = unmasked(values)
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values
