"""Find the coefficients and strata whose sandwich errors rest on too few independent units."""

import torch
from torch import Tensor

from torchcpm.backend import bounded_blocks
from torchcpm.inputs.messages import listed
from torchcpm.linear.design.whitening import is_indicator
from torchcpm.linear.parts.part import FixedPart
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.uncertainty.interface import FittedRows
from torchcpm.linear.uncertainty.sandwich import Units

# A sandwich needs this many effective units for a category, and for a number.
FEW_UNITS, VERY_FEW_UNITS = 12, 5

# For each coefficient's name: its part, its column, and the sorted row that weighs most in it.
ThinColumns = dict[str, tuple[FixedPart, int, int]]


def thin_strata(clusters: Tensor | None, rows: FittedRows) -> list[object]:
    """A stratum's own A bends to its clusters, so few of those cannot give its variance."""
    if clusters is None or rows.strata is None:
        return []
    counts = torch.stack([rows.strata, clusters]).unique(dim=1)[0].unique(return_counts=True)[1]
    return [rows.strata_labels[i] for i in (counts < VERY_FEW_UNITS).nonzero()[:, 0].tolist()]


def strata_cautions(clusters: Tensor | None, rows: FittedRows, units: str) -> list[str]:
    if not (strata := thin_strata(clusters, rows)):
        return []
    return [
        f"strata: {listed(strata, 4)} lie in fewer than {VERY_FEW_UNITS} {units} each. The "
        "coefficients' errors hold, but those of A and of predictions there are far too small."
    ]


def thin_columns(
    maximum: Maximum, clusters: Tensor | None, rows: FittedRows, for_category: float = FEW_UNITS
) -> ThinColumns:
    """The predictors that a few units decide."""
    problem, found = maximum.problem, ThinColumns()
    units = Units.of(len(problem), clusters)
    multiplier = units.multiplier(problem)
    for part in rows.parts.fixed if maximum.solution.converged else ():
        Z = part.predictors_in(problem)
        # Beside an offset, a scale's predictors are not centred.
        Z = Z if part.in_latent_units else Z - Z.mean(1, keepdim=True)
        for block in bounded_blocks(len(Z), len(problem), Z.device):
            leverage = (part.scaling.whiten.T[block] @ Z).mul_(multiplier).square_()
            directions = part.scaling.column_directions()[block]
            thin = are_thin(leverage, units, problem.copies, directions, Z, for_category)
            for i in thin.nonzero()[:, 0].tolist():
                column = part.columns[block.start + i]
                place = part, column, int(leverage[i].argmax())
                found.setdefault(part.design.names[column], place)
    return found


def columns_caution(thin: ThinColumns, rows: FittedRows, units: str) -> str:
    cells = list(dict.fromkeys(rows.describe(*place) for place in thin.values()))
    return (
        f"Too few {units} have {'; '.join(cells[:8])}. The robust errors of {listed(thin)} will be "
        "too small, and their tests too liberal."
    )


def are_thin(
    leverage: Tensor,
    units: Units,
    copies: Tensor,
    directions: Tensor,
    Z: Tensor,
    for_category: float = FEW_UNITS,
) -> Tensor:
    """Marks the columns (..., q) whose robust errors too few units inform.

    A unit's score is near zero when the fit can bend to it, so a sandwich misses its variance.
    ``leverage`` (..., q, n) is what each row adds to a coefficient's variance, and the units count
    as (sum of shares)^2 / sum of squared shares: Carter, Schnepel and Steigerwald's effective
    number of clusters. The raw columns are ``directions`` times Z.
    """
    shares = units.total(leverage)
    squares = shares.square() / copies if units.clusters is None else shares.square()
    effective = shares.sum(-1).square() / squares.sum(-1)
    few, very_few = effective < for_category, effective < VERY_FEW_UNITS
    for i in few.reshape(-1, few.shape[-1]).any(0).nonzero()[:, 0].tolist() if few.numel() else ():
        if is_indicator(directions[i] @ Z):
            very_few[..., i] = few[..., i]
    return very_few
