"""A fitted path, as users see it."""

import numbers
import os
import textwrap
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import CPMHead
from torchcpm.inputs.messages import counted
from torchcpm.linear.api import choose_device
from torchcpm.linear.path.cells import with_mass
from torchcpm.linear.path.model import FORMAT_VERSION, PathModel, write
from torchcpm.links import get_link, link_state
from torchcpm.pickling import Versioned

NO_INFERENCE = (
    "A path has no standard errors, intervals or p-values: the same rows chose its columns and "
    "shrank their coefficients, so the usual ones would be wrong. For inference, fit the chosen "
    "columns to other rows."
)
_INFERENCE = ("se", "cov", "p", "p_values", "pvalues", "coef_table", "anova", "lr_test", "contrast")
_MOST_SHOWN = 20
_PREDICTIONS = {
    "quantile": "icdf(q)",
    "cdf": "cdf(y)",
    "exceedance": "sf(y)",
    "mean": "mean, in which any censored mass counts at its bound",
    "probabilities": "probs",
    "predict": "icdf(0.5)",
}


class PathFit(Versioned):
    """Penalised fits at L lambdas, from :func:`fit_path` or :func:`load`.

    A method's ``at`` is ``"best"``, ``"1se"``, or any lambda within the path. Between two fitted
    ones, beta and A are interpolated. There are no p-values, because the rows that would test a
    column have already chosen it.

    Attributes:
        lambdas, beta: Float64 tensors (L,), falling, and (L, p), on X's scale with exact zeros.
        names: The p columns' names.
        score, score_se: (L,) the mean of minus the held-out log-likelihood, and its standard
            error. These and the next two are None without cross-validation.
        best_lambda, one_se_lambda: That with the least score, and the greatest whose score is
            within one standard error of it.
        notes: Sentences on why the path ended where it did.
        n, n_dropped, labels, link: As for :class:`Fit`.

    Example:
        >>> formula = "mercury ~ age + sex + ethnicity"
        >>> path = torchcpm.fit_path(formula, data[:300], lambdas=[0.1, 0.05])
        >>> path.beta.shape, path.one_se_lambda >= path.best_lambda
        (torch.Size([2, 7]), True)
        >>> path.distribution(data[300:305], "1se").icdf(0.9).shape
        torch.Size([5])
    """

    _state_version = FORMAT_VERSION

    def __init__(self, model: PathModel) -> None:
        self._present(model)

    def _present(self, model: PathModel) -> None:
        self._model, scores = model, model.scores
        self.lambdas: Tensor = model.trace.lambdas
        self.beta: Tensor = model.trace.beta
        self.names = model.design.names
        self.score = None if scores is None else scores.mean
        self.score_se = None if scores is None else scores.se
        self.best_lambda = None if scores is None else float(self.lambdas[scores.best])
        self.one_se_lambda = None if scores is None else float(self.lambdas[scores.within_one_se])
        self.notes = model.notes
        self.n = model.rows
        self.n_dropped = model.dropped
        self.labels = model.baselines.categories
        self.link = model.link

    def _state(self) -> dict[str, Any]:
        model = self._model
        return {
            "content": model.content(),
            "link": link_state(model.link),
            "context": model.context,
        }

    def _restore(self, state: dict[str, Any], version: int) -> None:
        link = get_link(state["link"])
        self._present(PathModel.from_content(state["content"], link, state["context"]))

    def __getattr__(self, name: str) -> Any:
        reason = f" {NO_INFERENCE}" if name in _INFERENCE else ""
        if name in _PREDICTIONS:
            reason = f" Use distribution(new).{_PREDICTIONS[name]}."
        raise AttributeError(f"PathFit has no attribute {name!r}.{reason}", name=name, obj=self)

    def __repr__(self) -> str:
        notes = f", notes={self.notes}" if self.notes else ""
        return (
            f"PathFit(n={self.n}, predictors={len(self.names)}, link={self.link.name!r}, "
            f"lambdas={len(self.lambdas)}{notes})"
        )

    def table(self) -> pd.DataFrame:
        """For each lambda: its ``nonzero`` coefficients, deviance ``explained`` and score."""
        columns = {
            "lambda": self.lambdas,
            "nonzero": self.beta.count_nonzero(1),
            "explained": self._model.trace.explained,
            "score": self.score,
            "score_se": self.score_se,
        }
        return pd.DataFrame({k: v.cpu().numpy() for k, v in columns.items() if v is not None})

    def coefficients(self, at: float | str = "best") -> pd.Series:
        """Beta (p,) by name, zeros included."""
        beta = self._model.at(self._lambda(at))[0]
        return pd.Series(beta.cpu().numpy(), self.names, name="estimate")

    def head(self, at: float | str = "best") -> CPMHead:
        """The fitted A as a float64 head, for eta = X @ beta (plus any offset)."""
        kept, cutpoints = with_mass(self._model.at(self._lambda(at))[1])
        levels = self._model.baselines.on_cells(kept)[0].levels
        return CPMHead(levels, cutpoints, self.link, "shift", self.labels).double()

    def linear_predictor(self, new: Any, at: float | str = "best", *, offset: Any = None) -> Tensor:
        """x beta plus any offset, (n,). ``new`` and ``offset`` are as for :class:`Fit`."""
        design, beta = self._model.design, self._model.at(self._lambda(at))[0]
        X, used = design.matrix(new), beta.nonzero()[:, 0]
        eta = X[:, used.to(X.device)].to(beta.device).double() @ beta[used]
        return eta + design.offsets(new, offset, len(X), beta.device)

    def distribution(
        self, new: Any, at: float | str = "best", *, offset: Any = None
    ) -> OutcomeDistribution:
        """Each new row's predictive distribution, with its ``cdf``, ``icdf``, ``mean`` and more.

        Censored mass counts at its bound, so a censored outcome's ``mean`` is a restricted one.
        """
        head = self.head(at).requires_grad_(False)
        dist: OutcomeDistribution = head(self.linear_predictor(new, at, offset=offset))
        return dist

    def summary(self) -> str:
        """The path as text, to print, with the coefficients at the best lambda."""
        model, table = self._model, self.table()
        formula = model.design.formula
        dropped = f" ({self.n_dropped:,} dropped for missing values)" if self.n_dropped else ""
        lines = [
            "Penalised cumulative probability model"
            + (f": {formula.formula.text}" if formula else ""),
            f"{counted(self.n, 'row')}{dropped}, {counted(len(self.names), 'column')}, "
            f"{self.link.name} link, l1_ratio {model.l1_ratio:g}, {counted(len(table), 'lambda')}",
        ]
        places = {"first": 0, "last": len(table) - 1}
        if (scores := model.scores) is not None:
            places = {"first": 0, "1se": scores.within_one_se, "best": scores.best} | places
        shown = table.iloc[list(places.values())].set_axis(list(places))
        lines += ["", shown.round({"explained": 6}).to_string(float_format="{:.4g}".format)]
        if scores is not None and (chosen := self.coefficients() != 0).any():
            beta = pd.DataFrame({at: self.coefficients(at) for at in ("best", "1se")})
            entry = (self.beta != 0).int().argmax(0).cpu().numpy()[chosen.to_numpy()]
            beta = beta[chosen.to_numpy()].iloc[entry.argsort(kind="stable")]
            lines += ["", "Coefficients, in order of entry:"]
            lines += [beta[:_MOST_SHOWN].to_string(float_format="{:.4g}".format)]
            lines += [f"and {len(beta) - _MOST_SHOWN:,} more"] * (len(beta) > _MOST_SHOWN)
        return "\n".join([*lines, "", *(textwrap.fill(n, 96) for n in (*self.notes, NO_INFERENCE))])

    def to(self, device: torch.device | str) -> "PathFit":
        """A copy on another device."""
        return PathFit(self._model.to(choose_device(device)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for :func:`torchcpm.load`. It holds the distinct outcomes, but not X."""
        write(self._model, path)

    def _lambda(self, at: Any) -> float:
        if isinstance(at, Tensor) and at.numel() == 1:
            at = at.item()
        if isinstance(at, numbers.Real) and not isinstance(at, bool):
            return float(at)
        if not (isinstance(at, str) and at in ("best", "1se")):
            raise ValueError(f"at is {at!r}. Use 'best', '1se', or one value of lambda.")
        chosen = self.best_lambda if at == "best" else self.one_se_lambda
        if chosen is None and len(self.lambdas) > 1:
            raise ValueError(
                f"The path was not cross-validated, so it has no {at!r} lambda. Pass a value as "
                "at= (--lambda on the command line), or fit it with folds."
            )
        return float(self.lambdas[0]) if chosen is None else chosen
