"""A fit as heads and distributions, and its linear predictor, for users' own calculations."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from torchcpm.distributions import OutcomeDistribution, StepDistribution
from torchcpm.distributions.binned import BinnedDistribution
from torchcpm.distributions.stratified import StratifiedDistribution
from torchcpm.heads import CPMHead
from torchcpm.inputs.messages import warn
from torchcpm.likelihood import Cutpoints
from torchcpm.linear import refusals
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.index import Index
from torchcpm.linear.inference.new_rows import NewRows, read_offsets, warn_of_crossing
from torchcpm.linear.inference.predictions.probabilities import BinWarning

# Where each row has its own cutpoints, the most that all the rows may have.
_MOST_CUTPOINTS = 10**8


def distribution(model: Model, rows: NewRows) -> OutcomeDistribution:
    members, places = [], []
    every = torch.arange(len(rows.labels), device=model.device)
    for stratum, own in rows.by_stratum():
        if len(baseline := model.baselines[stratum]) < 2:
            raise ValueError(
                f"The data identify no part of the distribution in the stratum {baseline.label!r}. "
                "Leave its rows out."
            )
        index = model.index(baseline, rows.effects.take(own))
        warn_of_crossing(rows.take(own).labels, index.crossed)
        members.append(_of_stratum(model, index))
        places.append(every[own])
    if model.baselines.bins is not None:
        warn(
            "max_levels binned the outcome, so this distribution is the fit's only at the bins' "
            "upper ends. Within a bin it is interpolated. quantile() and cdf() give limits that "
            "allow for it.",
            BinWarning,
        )
    return members[0] if len(members) == 1 else StratifiedDistribution(members, places)


def _of_stratum(model: Model, index: Index) -> OutcomeDistribution:
    baseline, effects, categories = index.baseline, index.effects, model.baselines.categories
    cutpoints, eta = index.cutpoints, effects.shift.value
    log_scale = effects.log_scale and effects.log_scale.value
    if not index.is_shift_and_scale:
        if len(index) * len(baseline) > _MOST_CUTPOINTS:
            raise ValueError(
                f"Each of {len(index):,} rows has its own {len(baseline):,} cutpoints, and the "
                f"limit is {_MOST_CUTPOINTS:,} in all. Pass fewer rows at a time."
            )
        cutpoints = Cutpoints(index.at(index.every), index.gaps()[:, 1:-1])
        eta = log_scale = torch.zeros_like(eta)
    values = baseline.levels.values
    steps = StepDistribution(model.link, baseline.levels, cutpoints, eta, log_scale, torch.float64)
    steps.huge = not values.is_floating_point() and bool((values.abs() > 2**53).any())
    if categories is not None:
        steps.labels = [str(each) for each in categories]
        steps.exhaustive = baseline.bins is None
    return (
        steps if baseline.bins is None or categories else BinnedDistribution(steps, baseline.bins)
    )


def head(model: Model, stratum: Any = None) -> CPMHead:
    """A at the origin, from which eta and the log scale are then measured."""
    model.require("head" if stratum is None else "stratum_head()")
    baseline = model.baselines.chosen(stratum)[0]
    index = model.index(baseline, model.origin())
    cutpoints = Cutpoints(index.at(index.every)[0], index.gaps()[0, 1:-1])
    levels = baseline.levels
    if model.baselines.coarse:
        # A head's top bin stands at a typical value, not at the round end that the file gives it.
        top = baseline.typical_values[-1:].to(levels.values.dtype)
        levels = replace(levels, values=torch.cat([levels.values[:-1], top]))
    conditioning = "shift" if index.effects.log_scale is None else "scale"
    return CPMHead(levels, cutpoints, model.link, conditioning, model.baselines.categories).double()


def design_matrix(model: Model, new: Any) -> pd.DataFrame:
    location = model.parts.location
    if new is None:
        model.require(refusals.OWN_DESIGN)
        X, labels = (
            model.sample.unsorted(location.raw_columns(model.problem).T).T,
            model.sample.index,
        )
    else:
        X = location.design.matrix(new, "new").double()
        labels = new.index if isinstance(new, pd.DataFrame) else None
    return pd.DataFrame(X.cpu().numpy(), labels, location.names)


def linear_predictor(model: Model, new: Any, offset: Any) -> pd.Series:
    X = design_matrix(model, new)
    eta = torch.tensor(X.to_numpy(), device=model.device) @ model.beta
    if new is not None:
        eta = eta + read_offsets(model, new, offset, len(X), "new")
    elif offset is not None:
        raise ValueError("offset is for new rows. The fitted rows keep their own: leave it out.")
    elif (offsets := model.fitted_offsets) is not None:
        eta = eta + offsets
    return pd.Series(eta.cpu().numpy(), X.index, name="linear predictor")
