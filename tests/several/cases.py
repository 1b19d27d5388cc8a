"""Outcomes and heads that the tests of joint and competing-risks heads share."""

import torch

import torchcpm
from tests.support import censor
from torchcpm import CPMHead, SmoothCPMHead

# Each turns standard normal values into outcomes, and says how to build their head.
MARGINS = {
    "smooth": (torch.exp, SmoothCPMHead, {"link": "probit", "knots": 5}),
    "positive": (torch.exp, SmoothCPMHead, {"support": (0, None), "conditioning": "scale"}),
    "bounded": (torch.exp, SmoothCPMHead, {"link": "loglog", "bounds": (0.6, 5), "knots": 5}),
    "atom": (torch.relu, SmoothCPMHead, {"support": (0, None), "knots": 5}),
    "counts": (lambda z: z.exp().round(), SmoothCPMHead, {"counts": True, "knots": 4}),
    "grade": (lambda z: z.round().clamp(-1, 1).long(), CPMHead, {"conditioning": "full"}),
    "damped": (lambda z: z.round().clamp(-1, 2), CPMHead, {"conditioning": "damped"}),
    "distinct": (torch.sinh, CPMHead, {"link": "cauchit"}),
    "survival": (lambda z: censor(z.exp(), "right"), CPMHead, {"link": "cloglog", "max_levels": 6}),
    "intervals": (lambda z: censor(z.exp(), "mixed"), SmoothCPMHead, {"knots": 4}),
}


def joint_case(kinds, rows=40, conditional=False, device="cpu", moved=True):
    """A head in float64, its eta and its outcomes."""
    noise = torch.randn(len(kinds) + 1, rows, dtype=torch.float64).to(device)
    ys = [MARGINS[kind][0]((noise[j] + noise[-1]) / 2**0.5) for j, kind in enumerate(kinds)]
    heads = [
        MARGINS[kind][1].from_outcomes(y, **MARGINS[kind][2])
        for kind, y in zip(kinds, ys, strict=True)
    ]
    return *_with_eta(torchcpm.JointHead(heads, conditional), rows, moved), ys


def risks_case(kind, rows=60, device="cpu", moved=True, **options):
    time = (torch.rand(rows, dtype=torch.float64) * 12).ceil().to(device)
    cause = torch.arange(rows, device=device) % 4
    head = torchcpm.CompetingRisksHead.from_outcomes(time, cause, kind=kind, knots=5, **options)
    return *_with_eta(head, rows, moved), (time, cause)


def _with_eta(head, rows, moved):
    head, device = head.double(), head.layout.device
    for parameter in head.parameters() if moved else ():
        parameter.data.copy_(torch.randn(parameter.shape) * 0.2)
    if moved and head.kind == "joint":
        head.dependence.data += 0.5
    return head, 0.3 * torch.randn(rows, head.in_features, dtype=torch.float64).to(device)
