"""Cross-fit g(z) and E(x | z), then solve for beta beside them."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torchcpm.heads import CPMHead
from torchcpm.inputs.messages import listed, warn
from torchcpm.linear import Fit, fit
from torchcpm.linear.api import choose_device
from torchcpm.linear.solver.derivatives import all_derivatives
from torchcpm.links import Link
from torchcpm.outcomes import as_bounds
from torchcpm.partial.crossfit import CrossFit, seeded
from torchcpm.partial.folds import Folds
from torchcpm.partial.learners import Backbone, BackboneLearner, Learner, TableLearner
from torchcpm.partial.orthogonal import quietly, solve_orthogonal
from torchcpm.partial.result import PartiallyLinearFit
from torchcpm.partial.study import Study

_TRAINING_LEVELS = 50
_FEWEST_ROWS, _FEW_ROWS = 100, 500
# Shares of x's variance that z leaves. Below them a network's own error could be most of it.
_DETERMINED, _NEARLY_DETERMINED = 0.08, 0.2


def fit_partially_linear(
    x: Any,
    z: Any,
    y: Any,
    link: str | Link = "logit",
    bounds: Any = None,
    *,
    weights: Any = None,
    cluster: Any = None,
    backbone: Backbone | None = None,
    folds: int = 5,
    repeats: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> PartiallyLinearFit:
    """Estimate beta in P(Y <= y | x, z) = G(A(y) - x beta - g(z)), where a network learns g.

    The interval is valid if x has one effect whatever z is, if x still varies given z, and if
    the networks can learn both g(z) and E(x | z) well from the rows at hand.

    Args:
        x: (n,) or (n, p): the predictors of interest. A table's text columns are categories.
        z: What to adjust for: a table, which may have text and gaps; or a tensor (n, ...) for a
            ``backbone``.
        y, link, bounds, weights, device: As for :func:`fit`. The errors are always robust.
        cluster: (n,) labels. A cluster stays within one fold.
        backbone: Your own network from rows of z to (n, features), or a function that makes one.
            Copies of it are trained, so it must not have seen these rows' x or y.
        folds: Each network is trained without one of so many parts of the rows.
        repeats: How many ways to draw the folds: by default 2 for a table, and 1 with a backbone.
        steps: The most steps to train for; by default it grows with the rows.
        seed: Fixes the folds and the training. The global random state is left alone.

    Example:
        >>> rows = data[:600]
        >>> adjusted = torchcpm.fit_partially_linear(
        ...     rows[["sex"]], rows[["age", "bmi", "ethnicity"]], rows["mercury"], steps=50
        ... )
        >>> adjusted.names, adjusted.se.shape
        (['sex[T.male]'], torch.Size([1]))
    """
    repeats = (2 if backbone is None else 1) if repeats is None else repeats
    for name, count, least in (("folds", folds, 2), ("repeats", repeats, 1), ("steps", steps, 1)):
        if count is not None and not (isinstance(count, numbers.Integral) and int(count) >= least):
            raise ValueError(f"{name} is {count!r}. Use a whole number, at least {least}.")
    given = {k: v for k, v in {"weights": weights, "cluster": cluster}.items() if v is not None}
    study, place = Study.read(x, z, y, given, backbone is None), choose_device(device, x, z, y)
    rows, order = study.rows, study.order()
    units = study.units(order)
    _require_enough(len(order), int(units.max()) + 1, folds)
    outcome, bounds = rows.y[order].to(place), as_bounds(bounds, rows.labels)
    X, inputs = study.x[order].to(place), study.z[order.to(study.z.device)]
    counts, clusters = (
        v if v is None else v[order].to(place) for v in (rows.weights, rows.clusters)
    )
    shares = torch.ones_like(X[:, 0]) if counts is None else counts / counts.mean()

    def exact(columns: Tensor, offset: Tensor | None = None) -> Fit:
        table = pd.DataFrame(
            columns.cpu().numpy(), columns=[*study.names, "g(z)"][: columns.shape[1]]
        )
        return fit(
            table, outcome, link, bounds, counts, offset, clusters, device=place, robust=True
        )

    def learner(outputs: int) -> Learner:
        if backbone is not None:
            return BackboneLearner(folds * repeats, backbone, inputs[:2].to(place), outputs).to(
                place
            )
        assert study.layout is not None
        return TableLearner(folds * repeats, study.layout, outputs).to(place)

    with seeded(seed, place), torch.inference_mode(False), torch.enable_grad():
        held = Folds.draw(units, folds, repeats).held.to(place)
        crossfit = CrossFit(inputs, Folds(held), steps, progress)
        head = CPMHead.from_outcomes(outcome, link, bounds, _TRAINING_LEVELS, weights=shares)
        standard = _standardised(X, shares).float()
        beta = nn.Parameter(standard.new_zeros(X.shape[1]))
        g = crossfit(
            learner(1),
            lambda out, at: head.nll(out[..., 0] + standard[at] @ beta, outcome[at], None, "none"),
            [beta, *head.parameters()],
            shares,
            "Learning g(z)",
        )
        g = g.double() - g.mean()
        first = quietly(exact, torch.cat([X, g], 1) if g.std() > 1e-6 else X)
        informed = shares * _information(first)
        m = _expected_x(X, informed, crossfit, learner)
    remaining = _remaining(study.names, X, m, shares)
    # A network that stopped early is too flat, which is undone. One that is too noisy is left so.
    stretch = first.beta[X.shape[1] :].sum().clamp(min=1) if first.converged else 1.0
    start = first.beta[: X.shape[1]] if first.converged else torch.zeros_like(X[0])
    found = solve_orthogonal(exact, X, X - _stretched(m, X, informed), stretch * g[:, 0], start)
    return PartiallyLinearFit(*found, remaining, len(X), first.link)


def _require_enough(rows: int, units: int, folds: int) -> None:
    if rows < _FEWEST_ROWS or units < 2 * folds:
        raise ValueError(
            f"{rows:,} rows in {units:,} independent units are too few to cross-fit a network. Use "
            "fit_formula, with splines for z."
        )
    if rows < _FEW_ROWS:
        warn(
            f"With {rows} rows a network learns only a simple adjustment, and the interval may "
            "miss what is left. Compare with fit_formula and splines for z."
        )


def _standardised(X: Tensor, weights: Tensor) -> Tensor:
    centred = X - weights @ X / weights.sum()
    return centred / (weights @ centred.square() / weights.sum()).sqrt()


def _information(first: Fit) -> Tensor:
    """Each row's expected information about its eta, as a share of the mean.

    Under censoring or few levels it differs between rows, and only an E(x | z) that is weighted
    by it makes beta insensitive to the error in g. The observed one is smoothed over eta and x.
    """
    model = first._model
    if not first.converged:
        return torch.ones_like(model.problem.Z[0])
    derivatives = all_derivatives(model.problem, model.maximum.solution.point)[0]
    seen = (derivatives.excess_low + derivatives.excess_high).clamp(min=0)
    eta = _standardised(
        model.problem.eta(model.maximum.gamma)[:, None], torch.ones_like(seen)
    ).T.tanh()
    basis = torch.cat([eta**0, eta, eta**2, eta**3, model.problem.Z[:-1].clamp(-3, 3)]).nan_to_num()
    seen, smooth = seen / seen.mean(), torch.ones_like(seen)
    for _ in range(10):
        # Newton's method for a log-linear mean.
        gram = (basis * smooth) @ basis.T + 1e-3 * len(seen) * basis.new_ones(len(basis)).diag()
        smooth = (
            smooth * (torch.linalg.solve(gram, basis @ (seen - smooth)) @ basis).clamp(-1, 1).exp()
        )
    return model.sample.unsorted(smooth.clamp(min=0.02))


def _expected_x(
    X: Tensor, weights: Tensor, crossfit: CrossFit, learner: Callable[[int], Learner]
) -> Tensor:
    """E(x | z): a probability for a column with two values, and a mean for any other."""
    low, high = X.aminmax(dim=0)
    binary, centre = ((low == X) | (high == X)).all(0), weights @ X / weights.sum()
    spread = (weights @ (X - centre).square() / weights.sum()).sqrt()
    origin, unit = torch.where(binary, low, centre), torch.where(binary, high - low, spread)
    target = ((X - origin) / unit).float()
    start = torch.where(binary, ((centre - low) / (high - low)).logit(1e-6), 0).float()

    def loss(out: Tensor, at: Tensor) -> Tensor:
        odds = binary_cross_entropy_with_logits(out + start, target[at], reduction="none")
        return torch.where(binary, odds, (out - target[at]).square() / 2).mean(-1)

    out = crossfit(learner(X.shape[1]), loss, [], weights, "Learning E(x | z)")
    return origin + unit * torch.where(binary, (out + start).sigmoid(), out)


def _stretched(m: Tensor, X: Tensor, weights: Tensor) -> Tensor:
    x, own = (each - weights @ each / weights.sum() for each in (X, m))
    slope = weights @ (x * own) / (weights @ own.square())
    return own * slope.nan_to_num(1, 1, 1).clamp(min=1)


def _remaining(names: list[str], X: Tensor, m: Tensor, weights: Tensor) -> pd.Series:
    """The share of each column's variance that z and the other columns of x leave unexplained."""

    def unexplained(values: Tensor) -> Tensor:
        covariance = torch.atleast_2d(values.T.cov(correction=0, aweights=weights))
        floor = 1e-10 * X.var(0).diag()
        return 1 / torch.linalg.inv(covariance + floor).diagonal()

    shares = (unexplained(X - m) / unexplained(X)).clamp(max=1).cpu().numpy()
    remaining = pd.Series(shares, pd.Index(names, name="name"), name="remaining")
    if len(lost := remaining[remaining < _DETERMINED]):
        raise ValueError(
            f"z determines {listed(lost.index)}: only {np.min(lost):.1%} of its variance is left, "
            "so its effect cannot be told from g(z). Take out of z whatever x is computed from, "
            "or assume a form for g with fit_formula."
        )
    if len(thin := remaining[remaining < _NEARLY_DETERMINED]):
        warn(
            f"z leaves only {np.min(thin):.0%} of the variance of {listed(thin.index)}. The "
            "networks' own error may be much of that, so the interval may be too narrow."
        )
    return remaining
