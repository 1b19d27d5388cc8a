"""P(Y = level | x), with intervals on the log odds."""

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcpm.linear import intervals
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.answers import Columns, by_stratum
from torchcpm.linear.inference.curves import Curves
from torchcpm.linear.inference.differences import joint_covariances
from torchcpm.linear.inference.probabilities import density
from torchcpm.linear.inference.quantiles import censored_cells
from torchcpm.linear.inference.queries import Settings

_MOST_LINES, _MOST_LEVELS_WITH_ERRORS = 10**7, 5000


def mass_table(model: Model, rows: Settings, level: float | None) -> pd.DataFrame:
    labels = model.sample.labels if model.bin_means is None else None
    width = len(labels) if labels else int(model.problem.segments.edges.diff().max())
    if len(rows.eta) * width > _MOST_LINES or (level and width > _MOST_LEVELS_WITH_ERRORS):
        raise ValueError(
            f"{width:,} levels for each of {len(rows.eta):,} rows are too many to list. Use cdf() "
            "at the values that matter, or pass fewer rows and level=None."
        )

    def answer(curves: Curves) -> Columns:
        found, values = _masses(curves, level), curves.levels.values
        found["censored"] = censored_cells(model, curves.baseline).expand(len(curves), -1)
        if labels is None:
            found["y"] = values.double().expand(len(curves), -1)
            found["listed"] = torch.ones_like(found["censored"])
            return {k: pad(v, (0, width - len(values))) for k, v in found.items()}
        # A category that is no level has no mass, unless a censored end hides it.
        codes = torch.arange(width, device=values.device).to(values.dtype)
        hidden = curves.levels.beyond_censoring(codes) & ~torch.isin(codes, values)
        place = values.long().expand(len(curves), -1)
        found = {k: v.new_zeros(len(v), width).scatter(1, place, v) for k, v in found.items()}
        found = {k: v.masked_fill(hidden, k == "censored" or torch.nan) for k, v in found.items()}
        every = codes.double().expand(len(curves), -1)
        return {**found, "y": every, "listed": torch.ones_like(found["censored"])}

    columns = by_stratum(model, rows, answer)
    listed, y = columns.pop("listed"), columns.pop("y")
    listed[:, 0] = True
    exact = y if model.levels.values.is_floating_point() or y.isnan().any() else y.long()
    table = queries.long_table(rows.labels, {"y": y.new_zeros(width).cpu().numpy()}, columns)
    table["y"] = queries.shown(model, exact.flatten())
    return table[listed.flatten().cpu().numpy()].reset_index(drop=True)


def _masses(curves: Curves, level: float | None) -> Columns:
    model, count = curves.model, len(curves.alpha)
    edge = torch.arange(count + 2, device=curves.alpha.device)[None]
    z = curves.edges(edge)
    mass = model.link.log_cell(z[:, :-1], z[:, 1:], curves.gaps()).exp()
    if level is None:
        return {"estimate": mass}

    def side(part: slice) -> tuple[Tensor, Columns]:
        moves = curves.linearised((edge[:, part] - 1).clamp(0, count - 1))
        own = {"cutpoint": moves.cutpoint.expand_as(mass), "direction": moves.direction()}
        return density(model, z[:, part]) * moves.slope, own

    variance = torch.full_like(mass, torch.nan)
    if model.covariance is not None:
        (g, low), (h, high) = side(slice(-1)), side(slice(1, None))
        first, second, joint = joint_covariances(model.covariance, low, high)
        variance = g * g * first + h * h * second - 2 * g * h * joint
    return intervals.probability_interval(mass, variance, level, model.df)
