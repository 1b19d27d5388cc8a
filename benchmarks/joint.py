"""The joint head's cost beside its margins' own, and the error of its integral."""

import argparse
import statistics
import time
from collections.abc import Callable

import pandas as pd
import torch
from torch import Tensor

import torchcpm
from torchcpm import CPMHead, JointHead, SmoothCPMHead

FEATURES = 16
# Each makes a head and its outcomes from standard normal values.
MARGINS: dict[str, Callable[[Tensor], tuple[torchcpm.Head, Tensor]]] = {
    "smooth": lambda z: (SmoothCPMHead.from_outcomes(z.exp()), z.exp()),
    "censored": lambda z: (SmoothCPMHead.from_outcomes(z.exp(), bounds=(0.5, None)), z.exp()),
    "graded": lambda z: (CPMHead.from_outcomes(z.round().clamp(-2, 2)), z.round().clamp(-2, 2)),
}


def step_cost(kind: str, outcomes: int, batch: int = 256, seconds: float = 3) -> dict[str, float]:
    """A whole step with a 3 x 128 network and Adam: medians of CPU time, taken in turn."""
    torch.manual_seed(0)
    kinds = list(MARGINS) if kind == "mixed" else [kind]
    z = (torch.randn(outcomes, batch) + torch.randn(batch)) / 2**0.5
    heads, ys = zip(*(MARGINS[kinds[j % len(kinds)]](z[j]) for j in range(outcomes)), strict=True)
    joint, x = JointHead(heads), torch.randn(batch, FEATURES)
    network = torchcpm.mlp(FEATURES, [128] * 3, outcomes)
    optimiser = torch.optim.Adam([*network.parameters(), *joint.parameters()], 1e-3)
    losses = {
        "margins, ms": lambda eta: sum(h.nll(eta[:, j], ys[j]) for j, h in enumerate(heads)),
        "joint, ms": lambda eta: joint.nll(eta, ys),
    }
    times: dict[str, list[float]] = {name: [] for name in losses}
    while len(times["joint, ms"]) < 4 or sum(times["joint, ms"]) < 1e3 * seconds:
        for name, loss in losses.items():
            start = time.process_time()
            optimiser.zero_grad()
            loss(network(x)).backward()
            optimiser.step()
            times[name].append(1e3 * (time.process_time() - start))
    own, together = (statistics.median(each[1:]) for each in times.values())
    return {"margins, ms": own, "joint, ms": together, "ratio": together / own}


def one_factor_log_prob(loadings: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Given their common factor the scores are independent, so one fine integral is exact."""
    factor = torch.linspace(-9, 9, 1801, dtype=torch.float64)[:, None, None]
    low, high = ((end - loadings * factor) / (1 - loadings**2).sqrt() for end in (low, high))
    # Subtract in the tail that has not rounded to one.
    low, high = torch.where(low > 0, -high, low), torch.where(low > 0, -low, high)
    cells = (torch.erfc(-high / 2**0.5) - torch.erfc(-low / 2**0.5)) / 2
    return (cells.log().sum(-1) + (-(factor[..., 0] ** 2) / 2).log_softmax(0)).logsumexp(0)


def free_values(correlation: Tensor) -> Tensor:
    """The columns of eta that give a conditional head about this correlation (n, d, d)."""
    root = torch.linalg.cholesky(correlation)
    below = torch.tril_indices(*root.shape[1:], -1)
    return (root / root.diagonal(0, -2, -1)[..., None])[:, below[0], below[1]].asinh()


@torch.no_grad()
def integral_error(outcomes: int, dependence: str, rows: int = 400) -> dict[str, float]:
    """Every outcome is a grade, the hardest case: alternately of two levels and of four."""
    torch.manual_seed(0)
    heads = [CPMHead.from_outcomes(range(2 + 2 * (j % 2)), "probit") for j in range(outcomes)]
    joint = JointHead(heads, conditional=True)
    shifts = torch.randn(rows, outcomes, dtype=torch.float64) / 2
    if dependence in ("random", "shuffled"):
        # These have no exact value, so the reference is the same method on far more points.
        root = torch.randn(rows, outcomes, 2 * outcomes, dtype=torch.float64)
        root = root / root.norm(dim=-1, keepdim=True)
        eta = torch.cat([shifts, free_values(root @ root.mT)], 1)
        y = joint(eta).sample()
        y = y.roll(1, 0) if dependence == "shuffled" else y
        exact = JointHead(heads, conditional=True, points=4093)(eta).log_prob(y)
    else:
        equal = torch.full((rows, outcomes, outcomes), float(dependence), dtype=torch.float64)
        eta = torch.cat([shifts, free_values(equal + (1 - equal) * torch.eye(outcomes))], 1)
        dist = joint(eta)
        y = dist.sample()
        cells = [dist.margins[j].probability_range(y[:, j]) for j in range(outcomes)]
        low, high = (torch.special.ndtri(torch.stack(end, 1)) for end in zip(*cells, strict=True))
        exact = one_factor_log_prob(dist.correlation[0, 0, 1].sqrt(), low, high)
    errors = (joint(eta).log_prob(y) - exact).abs()
    return {"RMS": errors.square().mean().sqrt().item(), "greatest": errors.max().item()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cost", "error"])
    parser.add_argument("--outcomes", type=int, nargs="+", default=[2, 3, 5, 8, 12, 20])
    parser.add_argument("--batch", type=int, default=256)
    options = parser.parse_args()
    if options.part == "cost":
        cases = [(kind, d) for kind in (*MARGINS, "mixed") for d in options.outcomes]
        table = {case: step_cost(*case, options.batch) for case in cases}
    else:
        cases = [
            (each, d) for each in ("0.5", "0.9", "random", "shuffled") for d in options.outcomes
        ]
        table = {(each, d): integral_error(d, each) for each, d in cases}
    print(
        pd.DataFrame(table).T.to_string(
            float_format="{:.2g}".format if options.part == "error" else "{:.2f}".format
        )
    )


if __name__ == "__main__":
    main()
