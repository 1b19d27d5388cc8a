"""An exported head gives PyTorch's numbers."""

import math
import runpy

import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcpm
from tests.support import LINKS, ROOT, close
from torchcpm import elementary

WIDE = torch.tensor([0, 1e-9, 1e-3, 0.4, 1, 3, 9, 30, 300, 1e6], dtype=torch.float64)
SIGNED = torch.cat([WIDE, -WIDE])
FUNCTIONS = {
    "log1p": (elementary.log1p, torch.cat([WIDE, -WIDE[:4]])),
    "log1mexp": (elementary.log1mexp, WIDE[1:6]),
    "logsigmoid": (elementary.logsigmoid, SIGNED),
    "sigmoid": (elementary.sigmoid, -WIDE[:8]),
    "softplus": (elementary.softplus, SIGNED),
    "logaddexp": (lambda z: elementary.logaddexp(z / 2, z), SIGNED),
    "logcumsumexp": (elementary.logcumsumexp, SIGNED[SIGNED.abs() < 10]),
    "log_ndtr": (elementary.log_ndtr, SIGNED[SIGNED > -1e3]),
    "ndtr": (elementary.ndtr, SIGNED[SIGNED > -10]),
    "ndtri": (
        elementary.ndtri,
        torch.tensor([1e-30, 1e-9, 1e-3, 0.3, 0.45, 0.75, 1 - 2**-20]).double(),
    ),
    "atan2": (lambda z: elementary.atan2(z.new_ones(()), z), SIGNED),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-5), (torch.float64, 1e-11)])
def test_an_exported_form_equals_torchs_own_far_in_the_tails(name, dtype, tolerance, monkeypatch):
    function, points = FUNCTIONS[name]

    def with_slopes(z):
        values = function(z.requires_grad_())
        return values.double(), torch.autograd.grad(values.sum(), z)[0].double()

    expected = with_slopes(points.clone())
    monkeypatch.setattr(elementary, "is_exported", lambda: True)
    values, slopes = with_slopes(points.to(dtype, copy=True))
    torch.testing.assert_close(values, expected[0], rtol=tolerance, atol=1e-37)
    close(slopes, expected[1], math.sqrt(tolerance) / 10)


class Ratings(torch.nn.Module):
    def __init__(self, dtype):
        super().__init__()
        links = LINKS if dtype == torch.float32 else ["probit"]
        self.heads = torch.nn.ModuleList(
            torchcpm.CPMHead.from_outcomes([1, 2, 2, 3, 3, 3, 4], link, compute_dtype=dtype)
            for link in links
        )

    def forward(self, eta):
        return torch.cat([head(eta).probs for head in self.heads], 1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_onnxruntime_gives_each_links_probabilities(dtype):
    model, eta = Ratings(dtype).eval(), torch.linspace(-20, 20, 81)
    program = torch.onnx.export(model, (eta[:3],), dynamic_shapes=({0: "rows"},), verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    (served,) = session.run(None, {"eta": eta.numpy()})
    torch.testing.assert_close(torch.from_numpy(served), model(eta), rtol=1e-4, atol=1e-30)


@given(st.integers(0, 200), st.booleans())
def test_the_exported_search_is_searchsorted(length, right):
    table = torch.randint(50, (length,)).sort().values.double()
    values = torch.cat([torch.arange(-1, 51, 0.5), torch.tensor([-math.inf, math.inf])]).double()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(elementary, "is_exported", lambda: True)
        found = elementary.count_below(table, values, right)
    assert torch.equal(found, torch.searchsorted(table, values, right=right))


@pytest.mark.slow
def test_onnxruntime_gives_every_answer_even_at_a_bound():
    """An export takes seconds, so benchmarks/onnx_answers.py runs the other heads and links."""
    check = runpy.run_path(str(ROOT / "benchmarks/onnx_answers.py"))["worst_error"]
    assert check("bounded", "logit", torch.float64) < 1e-6
