"""Export each kind of head on each link to ONNX, and compare onnxruntime's answers with PyTorch's.

The batch is dynamic: the export sees 3 rows, and the comparison 40.
"""

import argparse
import itertools
from functools import partial

import onnxruntime
import torch
from torch import Tensor, nn

from torchcpm import CPMHead, Head, SmoothCPMHead
from torchcpm.links import LINKS

Y = (100 * torch.linspace(-2.5, 2.5, 300, dtype=torch.float64).exp()).round() / 100
BOUNDS = 0.28, 4.7
HEADS = {
    "step": partial(CPMHead.from_outcomes, Y, bounds=BOUNDS),
    "binned": partial(CPMHead.from_outcomes, Y, max_levels=7, conditioning="full"),
    "damped": partial(CPMHead.from_outcomes, Y.round().long(), conditioning="damped"),
    "smooth": partial(SmoothCPMHead.from_outcomes, Y),
    "bounded": partial(SmoothCPMHead.from_outcomes, Y, bounds=BOUNDS, conditioning="full"),
    "positive": partial(SmoothCPMHead.from_outcomes, Y, support=(0, None), conditioning="scale"),
    "counts": partial(SmoothCPMHead.from_outcomes, Y.round(), counts=True),
}


class Answers(nn.Module):
    def __init__(self, head: Head) -> None:
        super().__init__()
        self.head = head

    def forward(self, eta: Tensor, y: Tensor, q: Tensor) -> list[Tensor]:
        dist = self.head(eta)
        answers = [dist.cdf(y), dist.icdf(q), dist.mean]
        return [*answers, dist.probs] if dist.has_enumerate_support else answers


def worst_error(kind: str, link: str, dtype: torch.dtype) -> float:
    """The greatest difference, relative to PyTorch's answer or to 0.001 if that is larger."""
    torch.manual_seed(0)
    model = Answers(HEADS[kind](link=link, compute_dtype=dtype)).eval()
    eta = 0.3 * torch.randn(40, model.head.in_features)
    eta[:, 0] *= 5
    y = torch.cat([Y[:288:8], Y.new_tensor([*BOUNDS, 0, 99])]).to(dtype)
    q = torch.cat([torch.rand(35), torch.tensor([0, 1e-4, 0.5, 1 - 1e-4, 1])])
    rows = torch.export.Dim("rows")
    few = tuple(each[:3].clone() for each in (eta, y, q))
    program = torch.onnx.export(model, few, dynamic_shapes=[{0: rows}] * 3, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    outputs = session.run(None, {"eta": eta.numpy(), "y": y.numpy(), "q": q.numpy()})
    errors = []
    for output, expected in zip(outputs, model(eta, y, q), strict=True):
        served = torch.from_numpy(output)
        same = (served == expected) | (served.isnan() & expected.isnan())
        error = (served - expected).abs() / expected.abs().clamp(min=1e-3)
        errors.append(error.masked_fill(same, 0).max().double())
    return torch.stack(errors).max().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--heads", nargs="+", default=list(HEADS), choices=list(HEADS))
    parser.add_argument("--links", nargs="+", default=list(LINKS), choices=list(LINKS))
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    given = parser.parse_args()
    for dtype, kind, link in itertools.product(given.dtypes, given.heads, given.links):
        error = worst_error(kind, link, getattr(torch, dtype))
        print(f"{dtype} {kind:9} {link:8} {error:.0e}", flush=True)
