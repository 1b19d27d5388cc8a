"""Tables and tests of the difference between two settings of the predictors, a minus b."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.backend import bounded_blocks
from torchcpm.linear import intervals
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.index import Index
from torchcpm.linear.inference import typical_values
from torchcpm.linear.inference.checks.hypotheses import chi_square_table, quadratic_form
from torchcpm.linear.inference.estimates import (
    Columns,
    Estimate,
    long_table,
    read_probabilities,
    require_positive,
)
from torchcpm.linear.inference.new_rows import (
    NewRows,
    answer_by_stratum,
    read_rows,
    require_known_arguments,
)
from torchcpm.linear.inference.predictions import means
from torchcpm.linear.inference.predictions.probabilities import probability
from torchcpm.linear.inference.predictions.quantiles import Limit, Quantiles, quantiles
from torchcpm.linear.solver.cutpoint_system import white_noise

_MOST_JOINT = 2000
_MOST_NUMBERS = 2**28
_DRAWS = 20_000


class Quantity(NamedTuple):
    """What is compared or averaged: ``of`` names the method that predicts it."""

    of: str
    at: Any = None
    method: str | None = None

    @classmethod
    def read(cls, of: str, at: Any, method: str | None, other: str | None) -> "Quantity":
        """``other`` is the one further quantity that the caller knows."""
        if method is not None and of not in ("quantile", "median"):
            raise ValueError(f"method={method!r} is for of='quantile'. Leave it out for {of!r}.")
        alone = ["mean", "median", *([other] if other else [])]
        if of in ("median", "quantile") and at is None:
            return cls("quantile", 0.5, method)
        if of in ("trimmed_mean", "restricted_mean") or of in (
            alone if at is None else ("cdf", "exceedance", "quantile")
        ):
            return cls(of, at, method)
        raise ValueError(
            f"of={of!r} with at={at!r} is not a contrast or an average. Use "
            f"{' or '.join(map(repr, alone))} alone, 'cdf' or 'exceedance' with at=y, 'quantile' "
            "with at=q, 'trimmed_mean' or 'restricted_mean'."
        )

    @property
    def is_probability(self) -> bool:
        return self.of in ("cdf", "exceedance")

    @property
    def mean_kind(self) -> means.Kind:
        if self.of == "trimmed_mean":
            return partial(means.trimmed_mean, bounds=self.at)
        return (
            means.whole_mean if self.of == "mean" else partial(means.restricted_mean, tau=self.at)
        )

    def keys(self, model: Model) -> dict[str, np.ndarray]:
        """The column that tells apart a row's lines, if it has several."""
        if self.of == "quantile":
            return {"q": read_probabilities(self.at, model.device).cpu().numpy()}
        return {"y": model.baselines.read(self.at)[1]} if self.is_probability else {}


class Sides(NamedTuple):
    """As many rows on each side. ``held`` says at which values any missing predictors were held."""

    a: NewRows
    b: NewRows
    held: str = ""

    @classmethod
    def read(cls, model: Model, a: Any, b: Any, offsets: Any, pairs: Mapping[str, Any]) -> "Sides":
        """A single row on either side is compared with every row on the other."""
        require_known_arguments(model, pairs)
        pairs = {k: (v, v) if isinstance(v, str) else v for k, v in pairs.items()}
        for name, pair in {"offsets": offsets, **pairs}.items():
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(f"{name} must be a pair: one value for a, and one for b.")
        sides, held = [], {}
        for side, (name, rows) in enumerate({"a": a, "b": b}.items()):
            rows, filled = typical_values.completed(model, rows, pairs)
            held.update(filled)
            arguments = {k: v[side] for k, v in pairs.items()}
            sides.append(read_rows(model, rows, offsets[side], arguments, name))
        sizes = [len(each.labels) for each in sides]
        if sizes[0] != sizes[1] and 1 not in sizes:
            raise ValueError(
                f"a has {sizes[0]} rows and b has {sizes[1]}. Pass as many, or just one."
            )
        labels = sides[sizes[0] == 1 and sizes[1] != 1].labels
        every = torch.arange(len(labels), device=model.device)
        a, b = (
            each.take(every % max(1, len(each.labels)))._replace(labels=labels) for each in sides
        )
        b = b._replace(effects=b.effects.correlated_with(a.effects))
        return cls(a, b, typical_values.described(held))

    def take(self, rows: slice) -> "Sides":
        return Sides(self.a.take(rows), self.b.take(rows), self.held)


def contrast(
    model: Model,
    sides: Sides,
    quantity: Quantity,
    level: float,
    ratio: bool = False,
    seed: int | None = None,
) -> pd.DataFrame:
    """With a ``seed``, the intervals hold together."""
    critical = intervals.critical_value(level, model.df)
    if ratio and quantity.of == "linear" and not intervals.meaning_of(model.link)[2]:
        raise ValueError(
            f"ratio=True: under the {model.link.name} link a shift is no ratio. Take the ratio of "
            "'exceedance', 'mean' or 'median', or fit with logit or cloglog."
        )
    if quantity.of == "quantile":
        columns = _of_quantiles(model, sides, quantity, level, ratio, seed is not None)
    else:
        difference = _difference(model, quantity, ratio)
        if seed is not None and model.converged:
            critical = max(critical, _family_multiple(model, difference, sides, level, seed))
        # A mean's gradient has an entry for every level.
        dense = quantity.of != "linear" and not quantity.is_probability
        width = (
            dense * len(model.baselines.levels) * (1 + len(model.maximum.gamma) - len(model.beta))
        )
        blocks = []
        for rows in bounded_blocks(len(sides.a.labels), width, model.device):
            found = difference(sides.take(rows))
            variance = model.uncertainty.variance(found.gradient)
            blocks.append(difference_columns(found, variance, critical, model.df, quantity, ratio))
        columns = {name: torch.cat([each[name] for each in blocks]) for name in blocks[0]}
    table = long_table(sides.a.labels, quantity.keys(model), columns)
    if ratio and quantity.of == "linear":
        table = intervals.as_ratios(table, model.link).drop(columns="se")
    return table.assign(held=sides.held) if sides.held else table


def difference_columns(
    found: Estimate, variance: Tensor, critical: float, df: float, quantity: Quantity, ratio: bool
) -> Columns:
    """With ``ratio``, ``found`` is the log of one."""
    columns = found.interval(variance, critical)
    if ratio and quantity.of != "linear":
        columns = {name: each.exp() for name, each in columns.items() if name != "se"}
    elif quantity.is_probability:
        columns |= {"lower": columns["lower"].clamp(min=-1), "upper": columns["upper"].clamp(max=1)}
    columns |= {} if found.censored is None else {"censored": found.censored}
    return columns | {"p": found.p_value(variance, df)}


def joint_test(model: Model, sides: Sides, quantity: Quantity) -> pd.Series:
    if quantity.of == "quantile":
        raise ValueError("Quantiles have no covariance here, so no joint test. Test 'linear'.")
    _require_few(model, len(sides.a.labels))
    found = _difference(model, quantity, False)(sides)
    if found.censored is not None and found.censored.any():
        raise ValueError(
            "at: the data do not tell these probabilities. Ask at or within the levels."
        )
    chi2, count = torch.nan, found.value.numel()
    if model.converged:
        z, values, vectors = _spectrum(model, found)
        if not len(z):
            raise ValueError("a and b do not differ in anything that the model uses. Change one.")
        chi2, count = quadratic_form(model, z @ vectors, values.diag()), len(values)
    return chi_square_table(model, {"contrast": (chi2, count)}).iloc[0].rename(None)


def _difference(model: Model, quantity: Quantity, ratio: bool) -> Callable[[Sides], Estimate]:
    """A function that gives the quantity at a less the same at b, or the log of their ratio."""
    if quantity.of == "linear":
        return _of_linear_predictors
    scores: dict[int, means.Scores] = {}
    y = model.baselines.read(quantity.at)[0] if quantity.is_probability else None

    def answer(index: Index) -> Estimate:
        if y is not None:
            return probability(index, y, above=quantity.of == "exceedance")
        if (first := index.baseline.first) not in scores:
            scores[first] = quantity.mean_kind(model, index.baseline)
        return scores[first].estimate(index, len(model.maximum.cutpoints.values))

    def difference(sides: Sides) -> Estimate:
        a, b = (answer_by_stratum(model, rows, answer) for rows in (sides.a, sides.b))
        return a.log().minus(b.log()) if ratio else a.minus(b)

    return difference


def _of_linear_predictors(sides: Sides) -> Estimate:
    a, b, _ = sides
    differing = a.effects.nonparallel_difference(b.effects)
    if a.strata is not None and b.strata is not None and not torch.equal(a.strata, b.strata):
        differing = differing or "strata"
    if differing:
        raise ValueError(
            f"a and b differ in their {differing} predictors, so their difference changes along "
            "the outcome. Contrast 'exceedance' or 'quantile', or see varying_effect()."
        )
    return Estimate.exact(*a.effects.shift_from(b.effects))


def _require_few(model: Model, count: int) -> None:
    if count > _MOST_JOINT or count * len(model.baselines.levels) > _MOST_NUMBERS:
        raise ValueError(f"{count:,} contrasts are too many to treat jointly. Pass fewer rows.")


def _spectrum(model: Model, found: Estimate) -> tuple[Tensor, Tensor, Tensor]:
    """The z of the contrasts that vary, and their correlation's eigenvalues and vectors.

    Contrasts that follow from the others add nothing, so their directions are left out.
    """
    _require_few(model, found.value.numel())
    covariance = model.uncertainty.covariance(found.gradient)
    se = covariance.diagonal().sqrt()
    kept = se > 1e-10 * pad(se.nan_to_num(0), (0, 1)).max()
    values, vectors = torch.linalg.eigh((covariance / se / se[:, None])[kept][:, kept])
    real = values > 1e-9 * len(values)
    return (found.value.flatten() / se)[kept], values[real], vectors[:, real]


def _family_multiple(
    model: Model, difference: Callable[[Sides], Estimate], sides: Sides, level: float, seed: int
) -> float:
    """The level quantile of the largest of the contrasts' standardised errors."""
    _require_few(model, len(sides.a.labels))
    _, values, vectors = _spectrum(model, difference(sides))
    if not len(values):
        return 0.0
    generator = torch.Generator(model.device).manual_seed(seed)
    errors = white_noise(_DRAWS, len(values), generator) @ (vectors * values.sqrt()).T
    return float(intervals.largest_error(errors.abs().amax(1), level, model.df, generator))


def _of_quantiles(
    model: Model, sides: Sides, quantity: Quantity, level: float, ratio: bool, simultaneous: bool
) -> Columns:
    """The two quantiles are correlated as the two values of the CDF from which they are read."""
    q = read_probabilities(quantity.at, model.device)
    # Sidak's level holds for any correlation among normal errors.
    level = level ** (1 / max(1, len(q) * len(sides.a.labels))) if simultaneous else level
    a, b = (
        quantiles(model, rows, q, level, quantity.method, with_gradient=True) for rows in sides[:2]
    )
    assert a.gradient is not None and b.gradient is not None
    variances = map(
        model.uncertainty.variance, (a.gradient, b.gradient, a.gradient.minus(b.gradient))
    )
    return quantile_difference(model, a, b, tuple(variances), quantity, level, ratio)


def quantile_difference(
    model: Model,
    a: Quantiles,
    b: Quantiles,
    variances: tuple[Tensor, ...],
    quantity: Quantity,
    level: float,
    ratio: bool,
) -> Columns:
    """By the method of variance estimates recovery, so that no density has to be estimated.

    Distances u and v from the two estimates to their limits combine as sqrt(u^2 + v^2 - 2 r u v).
    r is found from the ``variances`` of the CDF at a, at b, and of their difference.
    """
    if model.baselines.categories is not None:
        raise ValueError("Ordered categories cannot be subtracted. Contrast 'exceedance' instead.")
    first, second, between = variances
    correlation = ((first + second - between) / (4 * first * second).sqrt()).clamp(-1, 1)
    # Errors that move in whole steps, and the widths of bins, do not cancel: the distances add.
    adding = (a.heavy & ~a.censored | b.heavy & ~b.censored) & (quantity.method == "discrete")
    adding |= (a.censored | b.censored) & (model.baselines.bins is not None)

    def on_scale(values: Tensor) -> Tensor:
        return values.double().clamp(min=1e-300).log() if ratio else values.double()

    def reach(own: Limit | None, other: Limit | None) -> Tensor:
        assert own is not None and other is not None
        u = (on_scale(own.value) - on_scale(a.estimate)).abs()
        v = (on_scale(other.value) - on_scale(b.estimate)).abs()
        combined = (u * u + v * v - 2 * correlation * u * v).clamp(min=0).sqrt()
        combined = torch.where(adding | (u + v).isinf(), u + v, combined)
        # A limit in a censored end could lie anywhere beyond it.
        return combined.masked_fill((own.is_open | other.is_open) & ~combined.isnan(), torch.inf)

    if ratio:
        require_positive(torch.stack([a.estimate, b.estimate]))
    estimate = on_scale(a.estimate) - on_scale(b.estimate)
    down, up = reach(a.lower, b.upper), reach(a.upper, b.lower)
    limits = {"estimate": estimate, "lower": estimate - down, "upper": estimate + up}
    z = intervals.critical_value(level, model.df) * estimate / torch.where(estimate > 0, down, up)
    return {
        **{name: each.exp() if ratio else each for name, each in limits.items()},
        "censored": a.censored | b.censored,
        "p": intervals.two_sided_p(z.masked_fill(estimate == 0, 0), model.df),
    }
