"""How far heads that compute in float32 stray from float64.

python benchmarks/precision.py
"""

import pandas as pd
import torch

import torchcpm
from torchcpm.links import LINKS


def errors(kind: type[torchcpm.Head], levels: int, link: str) -> dict[str, float]:
    """The largest errors over 4,096 rows; each is relative to the largest value."""
    torch.manual_seed(0)
    every = torch.linspace(0, 1, levels + 2)[1:-1].logit().exp()
    y, eta = every[torch.randint(levels, (4096,))], torch.randn(4096, requires_grad=True)
    found = []
    for dtype in (torch.float64, torch.float32):
        head = kind.from_outcomes(every, link, compute_dtype=dtype)
        loss = head.nll(eta, y)
        by_eta, *by_head = torch.autograd.grad(loss, [eta, *head.parameters()])
        found.append([loss, by_eta, torch.cat(by_head), head(eta).cdf(y)])
    names = ("mean loss", "gradient in eta", "gradient in A", "CDF")
    return {
        name: ((wide - narrow).abs().max() / wide.abs().max()).item()
        for name, wide, narrow in zip(names, *found, strict=True)
    }


def main() -> None:
    cases = [(torchcpm.CPMHead, 10), (torchcpm.CPMHead, 1000), (torchcpm.CPMHead, 10**6)]
    for kind, levels in [*cases, (torchcpm.SmoothCPMHead, 1000)]:
        table = pd.DataFrame({link: errors(kind, levels, link) for link in LINKS})
        print(kind.__name__, levels, table.max(axis=1).map("{:.0e}".format).to_dict())


if __name__ == "__main__":
    main()
