"""Estimators that follow scikit-learn's conventions and also predict whole distributions."""

from collections.abc import Sequence
from typing import Any

from torchcpm.links import Link
from torchcpm.sklearn.base import Classifier, Regressor
from torchcpm.sklearn.engines import DeepEngine, LinearEngine


class CPMRegressor(Regressor, LinearEngine):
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


class CPMClassifier(Classifier, LinearEngine):
    """The linear model for ordered classes: with the logit link, proportional odds.

    Args:
        order: The classes from lowest to highest. By default it is an ordered categorical's own
            order, or else the sorted one.
        link, ridge, solver, device: As for :class:`CPMRegressor`.

    Example:
        >>> from torchcpm.sklearn import CPMClassifier
        >>> X, y = [[1], [2], [3], [4], [5], [6]], ["low", "mid", "low", "high", "mid", "high"]
        >>> CPMClassifier(order=["low", "mid", "high"]).fit(X, y).predict([[0], [9]]).tolist()
        ['low', 'high']
    """

    def __init__(
        self,
        link: str | Link = "logit",
        *,
        order: Sequence[Any] | None = None,
        ridge: float = 1e-5,
        solver: str = "newton",
        device: str | None = None,
    ) -> None:
        self.link, self.order, self.ridge = link, order, ridge
        self.solver, self.device = solver, device


class DeepCPMRegressor(Regressor, DeepEngine):
    """An ensemble of neural transformation models, for a table X (n, p) and y (n,).

    X may hold text, categories, dates and missing values. y may be ``Censored``, or
    scikit-survival's structured array. Each network sets the shift, scale and shape of a head.
    Rows that each holds out decide how finely the columns are resolved, when training stops, and
    how much the predictions are widened.

    Args:
        link, bounds, knots, support: As for :class:`~torchcpm.SmoothCPMHead`.
        n_members, hidden: The number of networks, and their layers' widths.
        max_steps, batch_size: By default, chosen from the number of rows.
        learning_rate, dropout: For AdamW, with a cosine decay.
        validation_fraction: The share of rows that each network holds out, up to 1,000 rows.
        prediction: As for :class:`CPMRegressor`.
        random_state: Seeds everything; torch's global random state is left alone.
        outcome: ``"continuous"``, ``"atom"`` for a mass at the lowest value, ``"counts"``, or
            ``"auto"`` to recognise which.
        progress: Show a progress bar.

    Attributes:
        outcome_: The kind of outcome that was fitted; ``"ordinal"`` for ordered categories.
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
        outcome: str = "auto",
        support: Any = None,
        progress: bool = False,
    ) -> None:
        self.link, self.bounds, self.knots = link, bounds, knots
        self.n_members, self.hidden = n_members, hidden
        self.max_steps, self.batch_size = max_steps, batch_size
        self.learning_rate, self.dropout = learning_rate, dropout
        self.validation_fraction, self.prediction = validation_fraction, prediction
        self.device, self.random_state = device, random_state
        self.outcome, self.support, self.progress = outcome, support, progress


class DeepCPMClassifier(Classifier, DeepEngine):
    """:class:`DeepCPMRegressor`'s ensemble for ordered classes. Each network sets every cutpoint.

    ``order`` is as for :class:`CPMClassifier`, and the other arguments as for the regressor.

    Example:
        >>> from torchcpm.sklearn import DeepCPMClassifier
        >>> X, y = torch.randn(40, 2), torch.randint(3, (40,))
        >>> DeepCPMClassifier(max_steps=5, random_state=0).fit(X, y).predict_proba(X).shape
        (40, 3)
    """

    def __init__(
        self,
        link: str | Link = "logit",
        *,
        order: Sequence[Any] | None = None,
        n_members: int = 5,
        hidden: Sequence[int] = (128, 128, 128),
        max_steps: int | None = None,
        batch_size: int | None = None,
        learning_rate: float = 4e-3,
        dropout: float = 0.05,
        validation_fraction: float = 0.1,
        device: str | None = None,
        random_state: Any = None,
        progress: bool = False,
    ) -> None:
        self.link, self.order, self.n_members, self.hidden = link, order, n_members, hidden
        self.max_steps, self.batch_size, self.learning_rate = max_steps, batch_size, learning_rate
        self.dropout, self.validation_fraction = dropout, validation_fraction
        self.device, self.random_state, self.progress = device, random_state, progress
