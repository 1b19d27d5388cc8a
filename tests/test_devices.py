"""What can be shown about accelerators without one."""

from collections import Counter
from functools import cache
from pathlib import Path

import pytest
import torch
import torchgen
import yaml
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcpm
from tests.linear.mixed_models import grouped
from tests.linear.wider_models import OPTIONS, fit_with, study
from tests.support import LINKS, censor, close, simulate
from torchcpm.backend import portable

# Operations whose result, or its shape, must reach the host.
SYNCS = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "equal", "is_nonzero")
# PyTorch documents that these have no deterministic CUDA kernel.
NONDETERMINISTIC = ("bincount", "histc", "median.dim", "aten.put", "upsample")


class Tally(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.syncs, self.largest = Counter(), 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), str(function)
        masks = "aten.index" in name and any(
            isinstance(each, torch.Tensor) and each.dtype == torch.bool
            for each in tree_leaves(args[1:2])
        )
        self.calls[function] += 1
        self.syncs += masks or any(word in name for word in (*SYNCS, "aten.item"))
        for each in tree_leaves(result):
            if isinstance(each, torch.Tensor):
                self.largest = max(self.largest, each.untyped_storage().nbytes() // 8)
        return result


@cache
def declared_operations():
    """PyTorch's own table of operations and their kernels, which a CPU build ships too."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(table.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].split("(")[0]: entry for entry in entries}


def has_cuda_kernel(schema):
    name = f"{schema.name.removeprefix('aten::')}.{schema.overload_name}".rstrip(".")
    entry = declared_operations()[name]
    entry = declared_operations()[entry.get("structured_delegate", name)]
    kernels = ", ".join([*entry.get("dispatch", ["Composite"])]).split(", ")
    return "ufunc_inner_loop" in entry or any(k.startswith(("CUDA", "Composite")) for k in kernels)


def analyse(X, y, **options):
    fit = torchcpm.fit(X, y, **options)
    new = X[:2]
    fit.summary(), fit.anova(), fit.residuals(), fit.parallel_slopes(), fit.functionals([torch.abs])
    fit.cdf(new, [1, 2], simultaneous=True), fit.typical_rows(), fit.transformation([1])
    for of, at in (("exceedance", 1), ("quantile", 0.5), ("trimmed_mean", None)):
        fit.contrast(new[0], new[1], of, at, offsets=(0, 0))
    fit.trimmed_mean(new)
    return fit


def use_heads(y):
    for kind, conditioning in ((torchcpm.CPMHead, "scale"), (torchcpm.SmoothCPMHead, "full")):
        # Parameters must follow the outcomes' device too.
        head = kind.from_outcomes(y, "probit", (0.3, 9), 12, conditioning=conditioning)
        eta = torch.zeros(len(y), head.in_features, device=y.device)
        head.nll(eta, y).backward()
        for dist in (head(eta), torchcpm.EnsembleDistribution([head(eta)] * 2)):
            results = [dist.mean, dist.variance, dist.icdf(0.3), dist.crps(1.0), dist.sample()]
            assert all(result.device == y.device for result in results)


@pytest.mark.filterwarnings(
    "ignore:Some mass is known only", "ignore:The outcome has too many ties"
)
@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("kind", ["none", "right", "mixed"])
@pytest.mark.slow
def test_every_tensor_is_made_on_the_inputs_device(kind, device):
    X, y = simulate(100, device=device)
    y, cluster = censor(y, kind), torch.arange(100, device=device) % 25
    expected = torchcpm.fit(X, y).beta
    with torch.device("meta"):
        fits = [analyse(X, y, solver=solver) for solver in ("newton", "lbfgs")]
        analyse(X, y, weights=cluster + 1, cluster=cluster, bounds=(0.2, 9))
        for fit in fits:
            fit.profile_intervals(["x1"])
        torchcpm.fit(X[:, :1], X[:, 1]).validate(2, progress=False)
        torchcpm.fit_many(X[:, :1], X[:, 1:])
        use_heads(y)
    for fit in fits:
        assert fit.beta.device == fit.head.cutpoints.device == device
        close(fit.beta, expected, 1e-6)


@pytest.mark.filterwarnings("ignore:Some mass is known only")
@pytest.mark.slow
def test_every_operation_has_a_cuda_kernel_that_can_be_deterministic():
    X, y = simulate(100)
    with portable(), Tally() as tally:
        analyse(X, censor(y, "mixed"), solver="lbfgs", robust=True)
        for link in LINKS:
            analyse(X, y, link=link)
        use_heads(y)
        fit_with(study(), OPTIONS).cdf(study()[:2], 2, simultaneous=True)
        for terms in ("(1 + visit | id)", "(1 | ward/id)"):
            torchcpm.fit_formula(f"y ~ x + {terms}", grouped()).mean(grouped()[:2], random="group")
    assert not [op for op in tally.calls if any(word in str(op) for word in NONDETERMINISTIC)]
    assert len(tally.calls) > 100
    assert not [op for op in tally.calls if not has_cuda_kernel(op._schema)]
    assert not has_cuda_kernel(torch.ops.aten.to_mkldnn.default._schema)


def test_operations_grow_as_log_k_with_a_few_syncs_an_iteration():
    per_iteration = []
    for n in (2**8, 2**12, 2**16):
        X, y = simulate(n)
        with portable(), Tally() as tally:
            fit = torchcpm.fit(X, y)
        per_iteration.append(tally.calls.total() / fit.iterations)
        assert tally.syncs <= 20 + 6 * fit.iterations
    assert per_iteration[2] < 2 * per_iteration[0]


def test_lbfgs_syncs_a_few_times_an_evaluation():
    with portable(), Tally() as tally:
        fit = torchcpm.fit(*simulate(500), solver="lbfgs")
    assert tally.syncs <= 30 + 4 * fit.iterations


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kind", ["none", "mixed"])
@pytest.mark.parametrize("head", [torchcpm.CPMHead, torchcpm.SmoothCPMHead])
def test_the_loss_never_syncs_nor_builds_batch_by_levels(head, kind, link, device):
    y = censor(simulate(5000, device=device)[1], kind)
    head = head.from_outcomes(y, link, bounds=(0.1, 50))
    eta = torch.zeros(256, device=device, requires_grad=True)
    with Tally() as tally:
        head.nll(eta, y[:256], torch.ones_like(eta)).backward()
    assert tally.syncs == 0 and tally.largest <= 6000


@pytest.mark.parametrize("options", [{}, {"robust": True}])
def test_inference_builds_nothing_k_by_k(options):
    X, y = simulate(5000)
    with Tally() as tally:
        fit = analyse(X, y, **options)
        fit.transformation(), fit.mean(X), fit.quantile(X)
        fit.head(X @ fit.beta).crps(y).sum().backward()
    assert tally.largest < 5000**2 / 10
