"""The joint covariance of beta and linear functionals of A."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_finite_vector
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.probabilities import index_at


def joint(
    model: Model, h: Sequence[Callable[[Tensor], Any]], y: Any
) -> tuple[pd.Series, pd.DataFrame]:
    origin, alpha = queries.origin(model), model.cutpoints.values
    jumps = model.levels.values[1:-1].double()
    names, weights = list(model.design.names), [alpha.new_zeros(0, len(alpha))]
    for number, function in enumerate(h if isinstance(h, Sequence) else [h], 1):
        values = as_finite_vector(
            function(jumps.clone()), f"h{number}(y)", len(jumps), model.device
        )
        # A jump is one cutpoint minus the one before it.
        weights.append(-torch.nn.functional.pad(values, (1, 1)).diff()[None])
        names.append(f"A[h{number}]")
    if y is not None:
        values, written = queries.outcome_values(model, y)
        index = index_at(model, origin, values)
        if not index.value.isfinite().all():
            raise ValueError("y: A is infinite or unknown at some values. Stay within the levels.")
        weights.append(
            alpha.new_zeros(len(values), len(alpha)).scatter_(1, index.cutpoint[:, None], 1)
        )
        names.extend(f"A({value})" for value in written)
    H = torch.cat(weights)
    estimate = torch.cat([model.beta, H @ (alpha - origin.eta)])
    matrix, covariance = estimate.new_full((len(names),) * 2, torch.nan), model.covariance
    if covariance is not None:
        # Every quantity is linear in the cutpoints and gamma.
        by_cutpoint = torch.cat([H.new_zeros(len(model.beta), len(alpha)), H])
        by_gamma = torch.cat([model.scaling.whiten.T, -H.sum(1, keepdim=True) * origin.z])
        mixed = by_gamma @ covariance.cross @ by_cutpoint.T
        matrix = by_gamma @ covariance.gamma @ by_gamma.T + mixed + mixed.T
        matrix[len(model.beta) :, len(model.beta) :] += covariance.times(H) @ H.T
        matrix = (matrix + matrix.T) / 2
    return (
        pd.Series(estimate.cpu().numpy(), index=names, name="estimate"),
        pd.DataFrame(matrix.cpu().numpy(), index=names, columns=names),
    )
