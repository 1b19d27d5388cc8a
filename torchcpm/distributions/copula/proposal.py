"""Where to draw the first scores of a box, so that the later ones are likely to fall in it too.

Expectation propagation replaces each side of the box by a normal factor. The proposal for one
score is its distribution given the earlier scores and the later sides' factors. It is used for
importance sampling, so a poor one costs accuracy and never validity.
"""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from torchcpm.distributions.copula.lattices import Lattice
from torchcpm.distributions.copula.truncated import log_mass_and_quantile

_SWEEPS, _DAMPING = 3, 0.7
# Narrower factors would add little, and lose float32's digits.
_LEAST_VARIANCE, _MOST_PRECISION = 0.01, 1e3


def proposal(factor: Tensor, low: Tensor, high: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """A mean (n, m) and a lower-triangular root (n, m, m) for the standard normals e, where
    ``offset + factor @ e`` is to lie from ``low`` to ``high`` (n, m). The last e stays standard.
    """
    precision, shift = _sides(factor, low, high, offset)
    root, mode = _posterior(factor, precision, shift)
    pivots, own = root.diagonal(0, -2, -1), factor.diagonal(0, -2, -1)
    size = low.shape[-1]
    earlier = torch.arange(size, device=low.device) < size - 1
    # A score's own side is applied exactly, so its factor is taken out again.
    rows = pivots[..., None] * root - (precision * own)[..., None] * factor
    curvature = rows.diagonal(0, -2, -1).clamp(min=0.5).where(earlier, 1)
    slope = own * (precision * _times(factor, mode) - shift)
    coupling = rows.tril(-1) * (earlier / curvature)[..., None]
    # Half-open sides leave the prior's tail, so the full curvature would make the weights wild.
    spread = curvature**-0.25
    steps = torch.cat([torch.diag_embed(spread), (slope * spread.square())[..., None]], -1)
    solved = solve_triangular(coupling, steps, upper=False, unitriangular=True)
    return (mode + solved[..., -1]) * earlier, solved[..., :-1]


def _sides(factor: Tensor, low: Tensor, high: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Each side's normal factor, as a precision and a precision times a mean."""
    shares, log_weights = Lattice.choose(1).points(low)
    shares, weights = shares[0, ..., None], log_weights.exp()[..., None]

    def matched(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        sd = variance.sqrt()
        draws = log_mass_and_quantile(low / sd, high / sd, (offset + mean) / sd, shares)[1]
        centre = (draws * weights).sum(0)
        shrunk = ((draws - centre).square() * weights).sum(0).clamp(min=_LEAST_VARIANCE)
        precision = ((1 / shrunk - 1) / variance).clamp(0, _MOST_PRECISION)
        return precision, (mean + sd * centre) * precision + centre / sd

    precision, shift = matched(torch.zeros_like(low), factor.square().sum(-1))
    for _ in range(_SWEEPS - 1):
        root, mode = _posterior(factor, precision, shift)
        variance = solve_triangular(root, factor, upper=False, left=False).square().sum(-1)
        without = 1 / (1 / variance - precision).clamp(min=0.5)
        found = matched(without * (_times(factor, mode) / variance - shift), without)
        precision, shift = precision.lerp(found[0], _DAMPING), shift.lerp(found[1], _DAMPING)
    return precision, shift


def _posterior(factor: Tensor, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Given all the factors, the lower-triangular U for which U'U is e's precision; e's mean."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    information = identity + factor.mT @ (precision[..., None] * factor)
    root = cholesky_ex(information.flip(-2, -1))[0].flip(-2, -1).mT
    half = solve_triangular(root.mT, factor.mT @ shift[..., None], upper=True)
    return root, solve_triangular(root, half, upper=False)[..., 0]


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)
