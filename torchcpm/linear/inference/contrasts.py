"""Tables and tests of the difference between two settings of the predictors, a minus b."""

from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcpm.linear import intervals
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import differences, means, queries, typical
from torchcpm.linear.inference.answers import Columns
from torchcpm.linear.inference.differences import Difference, joint_covariances, logged
from torchcpm.linear.inference.hypotheses import chi_square_table, quadratic_form
from torchcpm.linear.inference.quantiles import quantiles
from torchcpm.linear.inference.queries import Settings
from torchcpm.linear.inference.random_rows import correlated
from torchcpm.linear.solver.cutpoint_system import white_noise

_MOST_JOINT, _MOST_NUMBERS, _DRAWS = 2000, 2**28, 20_000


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
    def mean_kind(self) -> means.Kind:
        if self.of == "trimmed_mean":
            return partial(means.trimmed_mean, bounds=self.at)
        return (
            means.whole_mean if self.of == "mean" else partial(means.restricted_mean, tau=self.at)
        )


class Sides(NamedTuple):
    """``held`` says at which values any missing predictors were held."""

    a: Settings
    b: Settings
    held: str = ""

    @classmethod
    def read(
        cls, model: Model, a: Any, b: Any, offsets: tuple[Any, Any], pairs: dict[str, Any]
    ) -> "Sides":
        pairs = {k: (v, v) if isinstance(v, str) else v for k, v in pairs.items()}
        sides, held = [], {}
        for side, (name, rows) in enumerate({"a": a, "b": b}.items()):
            rows, filled = typical.completed(model, rows, pairs)
            held.update(filled)
            arrays = {k: v[side] for k, v in pairs.items()}
            sides.append(queries.settings(model, rows, offsets[side], name, **arrays))
        return cls(*paired(*sides), typical.described(held))


def paired(a: Settings, b: Settings) -> tuple[Settings, Settings]:
    """A single row on either side is compared with every row on the other."""
    if len(a.z) != len(b.z) and 1 not in (len(a.z), len(b.z)):
        raise ValueError(f"a has {len(a.z)} rows and b has {len(b.z)}. Pass as many, or just one.")
    labels = b.labels if len(a.z) == 1 and len(b.z) != 1 else a.labels
    every = torch.arange(len(labels), device=a.z.device)
    a, b = (side.take(every % max(1, len(side.z)))._replace(labels=labels) for side in (a, b))
    return a, b._replace(columns=correlated(a.columns, b.columns))


def contrast(
    model: Model,
    sides: Sides,
    quantity: Quantity,
    level: float,
    ratio: bool = False,
    simultaneous: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    if quantity.of == "quantile":
        table = _quantile(model, sides, quantity, level, ratio, simultaneous)
    else:
        found = _difference(model, sides, quantity, ratio)
        multiple = _family_multiple(model, found, level, seed) if simultaneous else None
        columns = difference_columns(model, found, quantity.of, level, ratio, multiple)
        table = queries.long_table(sides.a.labels, found.at or {}, columns)
    if ratio and quantity.of == "linear":
        if not intervals.meaning_of(model.link)[2]:
            raise ValueError(
                f"ratio=True: under the {model.link.name} link a shift is no ratio. Take the "
                "ratio of 'exceedance', 'mean' or 'median', or fit with logit or cloglog."
            )
        table = intervals.as_ratios(table, model.link).drop(columns="se")
    return table.assign(held=sides.held) if sides.held else table


def difference_columns(
    model: Model,
    found: Difference,
    of: str,
    level: float,
    ratio: bool,
    multiple: float | None = None,
) -> Columns:
    """``multiple`` replaces the errors that the limits lie from the estimate."""
    columns = intervals.symmetric_interval(found.estimate, found.variance, level, model.df)
    if multiple is not None:
        reach = multiple * columns["se"]
        columns.update(lower=found.estimate - reach, upper=found.estimate + reach)
    p = intervals.two_sided_p(found.estimate / columns["se"].clamp(min=1e-300), model.df)
    if ratio and of != "linear":
        columns = {name: each.exp() for name, each in columns.items() if name != "se"}
    elif of in ("cdf", "exceedance"):
        columns.update(lower=columns["lower"].clamp(min=-1), upper=columns["upper"].clamp(max=1))
    return {**columns, **({} if found.censored is None else {"censored": found.censored}), "p": p}


def joint_test(model: Model, sides: Sides, quantity: Quantity) -> pd.Series:
    if quantity.of == "quantile":
        raise ValueError("Quantiles have no covariance here, so no joint test. Test 'linear'.")
    found = _difference(model, sides, quantity, False)
    if found.censored is not None and found.censored.any():
        raise ValueError("at: the data do not tell these probabilities. Stay within the levels.")
    chi2, count = torch.nan, found.estimate.numel()
    if model.covariance is not None:
        z, values, vectors = _spectrum(model, found)
        if not len(z):
            raise ValueError("a and b do not differ in anything that the model uses. Change one.")
        count, chi2 = len(values), quadratic_form(model, z @ vectors, values.diag())
    return chi_square_table(model, {"contrast": (chi2, count)}).iloc[0].rename(None)


def _difference(model: Model, sides: Sides, quantity: Quantity, ratio: bool) -> Difference:
    (a, b, _), (of, at, _) = sides, quantity
    if of == "linear":
        return differences.of_linear(model, a, b)
    if of in ("cdf", "exceedance"):
        return differences.of_probability(model, a, b, at, of == "exceedance", ratio)
    return differences.of_mean(model, quantity.mean_kind, a, b, ratio)


def _spectrum(model: Model, found: Difference) -> tuple[Tensor, Tensor, Tensor]:
    """The z of the contrasts that vary, and their correlation's eigenvalues and vectors.

    Contrasts that follow from the others add nothing, so their directions are left out.
    """
    count = found.estimate.numel()
    if count > _MOST_JOINT or count * len(model.levels) > _MOST_NUMBERS:
        raise ValueError(f"{count:,} contrasts are too many to treat jointly. Pass fewer rows.")
    covariance = found.covariance()
    se = covariance.diagonal().sqrt()
    kept = se > 1e-10 * se.nan_to_num(0).max()
    values, vectors = torch.linalg.eigh((covariance / se / se[:, None])[kept][:, kept])
    real = values > 1e-9 * len(values)
    return (found.estimate.flatten() / se)[kept], values[real], vectors[:, real]


def _family_multiple(model: Model, found: Difference, level: float, seed: int) -> float:
    least = intervals.critical_value(level, model.df)
    if model.covariance is None or not (found.variance > 0).any():
        return least
    _, values, vectors = _spectrum(model, found)
    generator = torch.Generator(model.device).manual_seed(seed)
    errors = white_noise(_DRAWS, len(values), generator) @ (vectors * values.sqrt()).T
    return max(
        least, float(intervals.largest_error(errors.abs().amax(1), level, model.df, generator))
    )


def _quantile(
    model: Model, sides: Sides, quantity: Quantity, level: float, ratio: bool, simultaneous: bool
) -> pd.DataFrame:
    """The two quantiles are correlated as the two values of the CDF from which they are read."""
    q, method = queries.probabilities(model, quantity.at), quantity.method
    intervals.critical_value(level)
    # Sidak's level holds for any correlation among normal errors.
    level = level ** (1 / max(1, len(q) * len(sides.a.eta))) if simultaneous else level
    one, two = (quantiles(model, side, q, level, method, paired=True) for side in sides[:2])
    correlation = torch.full_like(one["estimate"], torch.nan, dtype=torch.float64)
    if model.covariance is not None:
        first, second, joint = joint_covariances(model.covariance, one, two)
        correlation = (joint / (first * second).sqrt()).clamp(-1, 1)
    if method == "discrete":
        # Errors that move in whole steps do not cancel, so the two reaches add.
        correlation = correlation.masked_fill(one["coarse"] | two["coarse"], -1)
    columns = quantile_difference(model, one, two, correlation, level, ratio)
    return queries.long_table(sides.a.labels, {"q": q.cpu().numpy()}, columns)


def quantile_difference(
    model: Model, one: Columns, two: Columns, correlation: Tensor, level: float, ratio: bool
) -> Columns:
    """Combines each quantile's own lopsided interval, so no density has to be estimated.

    This is the method of variance estimates recovery.
    """
    if model.sample.labels is not None:
        raise ValueError("Ordered categories cannot be subtracted. Contrast 'exceedance' instead.")
    estimate = (
        logged(one["estimate"].double(), ratio)[0] - logged(two["estimate"].double(), ratio)[0]
    )

    def distance(side: Columns, limit: str) -> Tensor:
        far = side[limit].double()
        return (far.clamp(min=1e-300) / side["estimate"]).log() if ratio else far - side["estimate"]

    def reach(own: str, other: str) -> Tensor:
        u, v = distance(one, own).abs(), distance(two, other).abs()
        combined = (u * u + v * v - 2 * correlation * u * v).clamp(min=0).sqrt()
        # A limit in a censored end could lie anywhere beyond it.
        endless = one[f"{own} open"] | two[f"{other} open"]
        return combined.masked_fill(endless & ~combined.isnan(), torch.inf)

    down, up = reach("lower", "upper"), reach("upper", "lower")
    limits = {"estimate": estimate, "lower": estimate - down, "upper": estimate + up}
    z = intervals.critical_value(level, model.df) * estimate / torch.where(estimate > 0, down, up)
    return {
        **{name: each.exp() if ratio else each for name, each in limits.items()},
        "censored": one["censored"] | two["censored"],
        "p": intervals.two_sided_p(z.masked_fill(estimate == 0, 0), model.df),
    }
