"""A fit's working parts for new rows, for users' own calculations."""

from typing import Any

import pandas as pd
import torch

from torchcpm.distributions import OutcomeDistribution
from torchcpm.linear.design.aliases import with_names
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.fitted_head import fitted_head


def design_matrix(model: Model, new: Any) -> pd.DataFrame:
    if new is None:
        X = model.sample.unsorted(model.training_predictors().T).T
        return pd.DataFrame(X.cpu().numpy(), model.sample.index, model.design.names)
    X, labels = (
        model.design.matrix(new, "new").double(),
        new.index if isinstance(new, pd.DataFrame) else None,
    )
    return pd.DataFrame(X.cpu().numpy(), labels, model.design.names)


def linear_predictor(model: Model, new: Any, offset: Any) -> pd.Series:
    X = design_matrix(model, new)
    eta = torch.tensor(X.to_numpy(), device=model.device) @ model.beta
    if new is not None:
        eta = eta + queries.offsets(model, new, offset, len(X), "new")
    elif offset is not None:
        raise ValueError("offset is for new rows. The fitted rows keep their own: leave it out.")
    elif model.problem.offset is not None:
        eta = eta + model.sample.unsorted(model.problem.offset) + model.scaling.offset_centre
    return pd.Series(eta.cpu().numpy(), X.index, name="linear predictor")


def knots(model: Model) -> dict[str, list[float]]:
    states = {k: v for design in model.designs for k, v in getattr(design, "state", {}).items()}
    return {
        with_names(k): [float(knot) for knot in v["knots"]]
        for k, v in states.items()
        if "knots" in v
    }


def distribution(model: Model, new: Any, offset: Any, **arrays: Any) -> OutcomeDistribution:
    if model.groupings:
        raise ValueError(
            "distribution() does not work with random effects. Use probabilities() or cdf(); or "
            "head(linear_predictor) for a typical group."
        )
    rows = queries.settings(model, new, offset, **arrays)
    strata = [] if rows.strata is None else rows.strata.unique().tolist()
    if len(strata) > 1:
        raise ValueError("Each stratum has its own levels. Pass the rows of one stratum at a time.")
    head = fitted_head(model, (model.strata_labels or [])[strata[0]] if strata else None)
    # The head is A at the origin, so eta and the log scale are measured from there.
    origin = queries.origin(model)
    eta = rows.eta - origin.eta
    if "scale" in model.parts:
        gamma, centre = model.gamma[model.spans["scale"]], model.scale_centre
        eta = torch.stack(
            [eta * model.unit(model.gamma), (rows.columns["scale"] + centre) @ gamma], 1
        )
    with torch.no_grad():
        return head(eta.view(len(eta), head.in_features))
