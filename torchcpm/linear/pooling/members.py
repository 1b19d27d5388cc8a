"""The fits that are pooled: checks that they are of one model, and the typical row they share."""

from collections.abc import Iterable
from dataclasses import replace
from statistics import median_low, mode
from typing import Any

from torchcpm.inputs.messages import listed
from torchcpm.linear.fitted_model import Model, TypicalValues
from torchcpm.linear.result import Fit
from torchcpm.links import link_key


def read_fits(fits: Iterable[Fit]) -> list[Fit]:
    fits = list(fits) if isinstance(fits, Iterable) else []
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise ValueError("fits must hold two or more Fits. Pass one for each imputed data set.")
    for number, fit in enumerate(fits):
        _require_one_model(fit, fits[0], f"fits[{number}]")
    return fits


def as_members(fits: list[Fit]) -> list[Model]:
    """Their models, all of which hold predictors at the same values, so that answers compare."""
    models = [fit._model for fit in fits]
    for number, model in enumerate(models):
        _require_same_predictions(model, models[0], f"fits[{number}]")
    each = [model.held_values for model in models]
    shared = TypicalValues(
        summaries={name: _shared_summary([own[name] for own in each]) for name in each[0]},
        offset=median_low(model.held_offset for model in models),
    )
    return [replace(model, pooled=shared) for model in models]


def _shared_summary(summaries: list[list[Any]]) -> list[Any]:
    """The most common mode; or the middle one of the medians, and so on."""
    if len(summaries[0]) == 1:
        return [mode(each[0] for each in summaries)]
    return [median_low(each) for each in zip(*summaries, strict=False)]


def _require_same_predictions(model: Model, first: Model, name: str) -> None:
    """Beyond the coefficients, a prediction must mean the same in every fit."""

    def outcome(model: Model) -> Any:
        formula = getattr(model.parts.location.design, "formula", None)
        return formula and formula.outcome[0]

    pairs = {
        "outcome": (outcome(model), outcome(first)),
        "categories of the outcome": (model.baselines.categories, first.baselines.categories),
        "strata": (model.baselines.labels, first.baselines.labels),
        "offset": (model.problem.offset is None, first.problem.offset is None),
        "ridge": (model.ridge, first.ridge),
        "kind of covariance": (covariance_kind(model), covariance_kind(first)),
        "device": (model.device, first.device),
    }
    for what, (own, firsts) in pairs.items():
        if own != firsts:
            raise ValueError(f"{name} and fits[0] differ in their {what}. Give all the same.")


def covariance_kind(model: Model) -> tuple[set[str], bool]:
    return model.uncertainty.features, model.df < float("inf")


def _require_one_model(fit: Fit, first: Fit, name: str) -> None:
    """Pooling averages coefficients, so they must mean the same in every fit."""

    def form(fit: Fit) -> tuple[Any, ...]:
        model = fit._model
        kinds = [part.name for part in model.parts], model.parts.grouping_columns
        return link_key(fit.link), fit.names, kinds, model.baselines.column

    if not fit.converged:
        raise ValueError(f"{name} did not converge. Remove the cause that it warned of.")
    if form(fit) != form(first):
        raise ValueError(
            f"{name} has another link, other terms or other strata. Fit one model to all."
        )
    if _learnt(fit) != _learnt(first):
        raise ValueError(
            f"{name} has other knots, scaling or categories, so its coefficients mean something "
            f"else. Fix them in the formula, as in rcs(x, {_example_knots(first)}) or, for "
            "center(x), I(x - 50)."
        )
    own, firsts = fit.labels or [], first.labels or []
    shared = [[label for label in a if label in b] for a, b in ((own, firsts), (firsts, own))]
    if shared[0] != shared[1] or (len(shared[0]) < 2 and (own or firsts)):
        raise ValueError(
            f"{name} has the outcome's categories as {listed(own) or 'numbers'}, but fits[0] as "
            f"{listed(firsts) or 'numbers'}. A sign depends on their order, so give all the same."
        )


def _example_knots(fit: Fit) -> list[float]:
    knots = next(iter(fit.knots().values()), [20, 40, 60])
    return [float(f"{each:.4g}") for each in knots]


def _learnt(fit: Fit) -> str:
    """What the formula's transforms learnt from the data."""
    designs = fit._model.parts.designs
    return repr(
        [
            ({k: v for k, v in d.state.items() if k not in d.categories}, d.categories)
            for d in designs
        ]
    )
