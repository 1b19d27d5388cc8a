"""Tables and tests of the difference between two settings of the predictors, a minus b."""

from collections.abc import Callable, Iterator, Mapping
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
    def read(cls, of: str, at: Any, method: str | None, *others: str) -> "Quantity":
        """``others`` are the further quantities that the caller knows."""
        if method is not None and of not in ("quantile", "median"):
            raise ValueError(f"method={method!r} is for of='quantile'. Leave it out for {of!r}.")
        alone = ["mean", "median", *others]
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
    """As many rows on each side.

    Attributes:
        held: Says at which values any missing predictors were held.
        versus: Another pair, whose difference is taken from this one's.
    """

    a: NewRows
    b: NewRows
    held: str = ""
    versus: "Sides | None" = None

    @classmethod
    def read(
        cls,
        model: Model,
        a: Any,
        b: Any,
        offsets: Any,
        pairs: Mapping[str, Any],
        versus: Any = None,
    ) -> "Sides":
        """A single row on any side is compared with every row on the others."""
        require_known_arguments(model, pairs)
        settings = named_settings(a, b, versus)
        pairs = {k: (v, v) if isinstance(v, str) else v for k, v in pairs.items()}
        for name, pair in {"offsets": offsets, **pairs}.items():
            if not hasattr(pair, "__len__") or len(pair) not in (2, len(settings)):
                raise ValueError(f"{name} must be a pair: one value for a, and one for b.")
        sides, held = {}, {}
        for side, (name, rows) in enumerate(settings.items()):
            rows, filled = typical_values.completed(model, rows, pairs)
            held.update(filled)
            arguments = {k: v[side % len(v)] for k, v in pairs.items()}
            sides[name] = read_rows(model, rows, offsets[side % len(offsets)], arguments, name)
        first, second, *others = _broadcast(sides, model.device)
        if others and first.effects.group_errors is not None:
            raise ValueError(
                "versus= does not work with the groups' own effects. Use random='typical' or "
                "'population'."
            )
        second = second._replace(effects=second.effects.correlated_with(first.effects))
        other = cls(others[0], others[1]) if others else None
        return cls(first, second, typical_values.described(held), other)

    @property
    def every(self) -> list[NewRows]:
        return [self.a, self.b, *(self.versus.every if self.versus else ())]

    def take(self, rows: slice) -> "Sides":
        versus = self.versus and self.versus.take(rows)
        return Sides(self.a.take(rows), self.b.take(rows), self.held, versus)


def named_settings(a: Any, b: Any, versus: Any) -> dict[str, Any]:
    if versus is None:
        return {"a": a, "b": b}
    if not isinstance(versus, tuple | list) or len(versus) != 2:
        raise ValueError("versus must be a pair (c, d), for (a - b) - (c - d).")
    return {"a": a, "b": b, "versus[0]": versus[0], "versus[1]": versus[1]}


def _broadcast(sides: Mapping[str, NewRows], device: torch.device) -> list[NewRows]:
    several = {name: rows.labels for name, rows in sides.items() if len(rows.labels) != 1}
    lead, labels = next(iter(several.items()), ("a", sides["a"].labels))
    for name, own in several.items():
        if len(own) != len(labels):
            raise ValueError(
                f"{lead} has {len(labels)} rows and {name} has {len(own)}. Pass as many, or just "
                "one."
            )
    every = torch.arange(len(labels), device=device)
    return [
        rows.take(every % max(1, len(rows.labels)))._replace(labels=labels)
        for rows in sides.values()
    ]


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
        if sides.versus is not None:
            raise ValueError(
                "versus= does not work with quantiles, which have no covariance here. Use "
                "'linear', a mean or a probability."
            )
        columns = _of_quantiles(model, sides, quantity, level, ratio, seed is not None)
    else:
        if seed is not None and model.converged:
            largest = largest_errors(model, sides, quantity, ratio, seed)
            critical = max(critical, float(intervals.simulated_quantile(largest, level)))
        terms = len(sides.every)
        blocks = [
            difference_columns(found, variance, critical, model.df, quantity, ratio, terms)
            for found, variance in _in_blocks(model, sides, quantity, ratio)
        ]
        columns = {name: torch.cat([each[name] for each in blocks]) for name in blocks[0]}
    table = long_table(sides.a.labels, quantity.keys(model), columns)
    if ratio and quantity.of == "linear":
        table = intervals.as_ratios(table, model.link).drop(columns="se")
    return table.assign(held=sides.held) if sides.held else table


def _in_blocks(
    model: Model, sides: Sides, quantity: Quantity, ratio: bool
) -> Iterator[tuple[Estimate, Tensor]]:
    """The differences and their variances, a few rows at a time."""
    difference, count = _difference(model, quantity, ratio), len(sides.a.labels)
    is_mean = quantity.of != "linear" and not quantity.is_probability
    others = 1 + len(model.maximum.gamma) - len(model.beta)

    def exactly(own: Sides) -> Iterator[tuple[Estimate, Tensor]]:
        # A mean's gradient has an entry for every level.
        width = is_mean * len(model.baselines.levels) * others
        for rows in bounded_blocks(len(own.a.labels), width, model.device):
            found = difference(own.take(rows))
            yield found, model.uncertainty.variance(found.gradient)

    nodes = means.shared_interpolation(model, quantity.mean_kind, sides.every) if is_mean else None
    if nodes is None:
        yield from exactly(sides)
        return
    for rows in bounded_blocks(count, len(nodes.nodes) * len(model.maximum.gamma), model.device):
        found = _combined(model, sides.take(rows), nodes.estimate, ratio)
        if found.value.isnan().any():
            yield from exactly(sides.take(rows))
        else:
            yield found, nodes.variance(found.gradient)


def difference_columns(
    found: Estimate,
    variance: Tensor,
    critical: float,
    df: float,
    quantity: Quantity,
    ratio: bool,
    terms: int,
) -> Columns:
    """Of a difference with two or four ``terms``. With ``ratio``, ``found`` is the log of one."""
    columns = found.interval(variance, critical)
    if ratio and quantity.of != "linear":
        columns = {name: each.exp() for name, each in columns.items() if name != "se"}
    elif quantity.is_probability or quantity.of == "probabilities":
        columns |= {end: columns[end].clamp(-terms / 2, terms / 2) for end in ("lower", "upper")}
    columns |= {} if found.censored is None else {"censored": found.censored}
    return columns | {"p": found.p_value(variance, df)}


def joint_test(model: Model, sides: Sides, quantity: Quantity) -> pd.Series:
    found = tested_differences(model, sides, quantity)
    chi2, count = torch.nan, found.value.numel()
    if model.converged:
        values, directions = independent_directions(model.uncertainty.covariance(found.gradient))
        require_some_difference(values)
        chi2 = quadratic_form(model, found.value.flatten() @ directions, values.diag())
        count = len(values)
    return chi_square_table(model, {"contrast": (chi2, count)}).iloc[0].rename(None)


def tested_differences(model: Model, sides: Sides, quantity: Quantity) -> Estimate:
    if quantity.of == "quantile":
        raise ValueError("Quantiles have no covariance here, so no joint test. Test 'linear'.")
    found = _all_differences(model, sides, quantity, False)
    if found.censored is not None and found.censored.any():
        raise ValueError(
            "at: the data do not tell these probabilities. Ask at or within the levels."
        )
    return found


def require_some_difference(eigenvalues: Tensor) -> None:
    if not len(eigenvalues):
        raise ValueError("a and b do not differ in anything that the model uses. Change one.")


def _difference(model: Model, quantity: Quantity, ratio: bool) -> Callable[[Sides], Estimate]:
    """A function that gives the quantity at a less the same at b, or the log of their ratio."""
    scores: dict[int, means.Scores] = {}
    y = model.baselines.read(quantity.at)[0] if quantity.is_probability else None

    def answer(index: Index) -> Estimate:
        if y is not None:
            return probability(index, y, above=quantity.of == "exceedance")
        if (first := index.baseline.first) not in scores:
            scores[first] = quantity.mean_kind(model, index.baseline)
        return scores[first].estimate(index, len(model.maximum.cutpoints.values))

    return partial(
        _combined, model, answer=None if quantity.of == "linear" else answer, ratio=ratio
    )


def _combined(
    model: Model, sides: Sides, answer: Callable[[Index], Estimate] | None, ratio: bool
) -> Estimate:
    """a - b, less any other pair's difference. With no ``answer``, of the linear predictors."""
    if answer is None:
        found = shift_between(sides)
    else:
        a, b = (answer_by_stratum(model, rows, answer) for rows in (sides.a, sides.b))
        found = a.log().minus(b.log()) if ratio else a.minus(b)
    if sides.versus is None:
        return found
    return found.minus(_combined(model, sides.versus, answer, ratio))


def shift_between(sides: Sides) -> Estimate:
    a, b = sides.a, sides.b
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


def _all_differences(model: Model, sides: Sides, quantity: Quantity, ratio: bool) -> Estimate:
    _require_few(model, len(sides.a.labels))
    found = _difference(model, quantity, ratio)(sides)
    _require_few(model, found.value.numel())
    return found


def independent_directions(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The variances (r,) of uncorrelated combinations (m, r) that hold all that m contrasts say.

    Contrasts that cannot vary, or that follow from the others, add nothing.
    """
    se = covariance.diagonal().sqrt()
    kept = se > 1e-10 * pad(se.nan_to_num(0), (0, 1)).max()
    values, vectors = torch.linalg.eigh((covariance / se / se[:, None])[kept][:, kept])
    real = values > 1e-9 * len(values)
    directions = covariance.new_zeros(len(se), int(real.sum()))
    directions[kept] = vectors[:, real] / se[kept, None]
    return values[real], directions


def largest_errors(
    model: Model, sides: Sides, quantity: Quantity, ratio: bool, seed: int
) -> Tensor:
    """Draws of the largest of the contrasts' standardised errors."""
    found = _all_differences(model, sides, quantity, ratio)
    covariance = model.uncertainty.covariance(found.gradient)
    values, directions = independent_directions(covariance)
    if not len(values):
        return covariance.new_zeros(1)
    root = directions * covariance.diagonal().sqrt().nan_to_num(0)[:, None] * values.sqrt()
    generator = torch.Generator(model.device).manual_seed(seed)
    errors = white_noise(_DRAWS, len(values), generator) @ root.T
    return intervals.studentised(errors.abs().amax(1), model.df, generator)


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
