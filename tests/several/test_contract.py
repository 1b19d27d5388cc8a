"""Joint and competing-risks heads keep the contract of the other heads."""

import copy
import io
import math
import pickle

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.optim import swa_utils

import torchcpm
from tests.several.cases import joint_case, risks_case
from tests.support import NoFloat64, close
from tests.test_devices import Tally
from torchcpm import Censored, JointHead
from torchcpm.outcomes import ends

CASES = {
    "closed form": lambda **kw: joint_case(["smooth", "positive"], **kw),
    "three": lambda **kw: joint_case(["bounded", "grade", "intervals"], conditional=True, **kw),
    "five": lambda **kw: joint_case(["distinct", "survival", "smooth", "counts", "grade"], **kw),
    "step risks": lambda **kw: risks_case("step", rows=40, **kw),
    "mixed risks": lambda **kw: risks_case(["smooth", "step", "smooth"], rows=40, **kw),
}


@pytest.fixture(params=CASES)
def case(request, device):
    return CASES[request.param](device=device)


def losses(head, eta, ys, **options):
    return head.nll(eta, ys, reduction="none", **options)


def answers(head, eta):
    dist = head(eta)
    if not isinstance(head, JointHead):
        return [dist.incidence(4.5), dist.sf(4.5)]
    others = dist.given({0: 1.0})
    return [dist.sf([1.0] * len(head.margins)), dist.correlation, others.margins[0].cdf(0.7)]


def test_any_batch_shape(case):
    head, eta, ys = case
    each, grid = losses(head, eta, ys), eta.view(5, 8, -1)
    close(losses(head, grid, [y.reshape(5, 8) for y in ys]), each.view(5, 8))
    close(losses(head, eta[:, None], [y[:, None] for y in ys]), each[:, None])
    close(head.nll(eta, [y[:, None] for y in ys]), each.mean())
    close(head.nll(eta[3], [y[3] for y in ys]), each[3])
    assert losses(head, eta[:0], [y[:0] for y in ys]).shape == (0,)
    for flat, shaped, single in zip(*(answers(head, e) for e in (eta, grid, eta[3])), strict=True):
        close(shaped.flatten(0, 1), flat)
        assert single.shape == flat.shape[1:]
        close(single, flat[3])


def test_weights_count_rows_and_a_masked_row_may_hold_anything(case):
    head, eta, ys = case
    each, counts = losses(head, eta, ys), torch.arange(40, device=eta.device) % 3
    close(head.nll(eta, ys, weights=counts), each.repeat_interleave(counts).mean())
    close(head.nll(eta, ys, reduction="sum"), each.sum())
    assert head.nll(eta, ys, weights=counts - 1).isnan()
    kept = counts > 0
    spoilt = [[end.double().where(kept, math.nan) for end in ends(y)] for y in ys]
    ys = [
        Censored.unchecked(*pair) if isinstance(y, Censored) else pair[0]
        for y, pair in zip(ys, spoilt, strict=True)
    ]
    eta = eta.where(kept[:, None], math.nan).requires_grad_()
    for options in ({"mask": kept}, {"weights": kept.double()}):
        (loss := head.nll(eta, ys, **options)).backward()
        close(loss, each[kept].mean())
    assert all(each.grad.isfinite().all() for each in (eta, *head.parameters()))
    assert head.nll(eta, ys, mask=kept & False) == 0
    assert losses(head, eta.nan_to_num(), [ys[0], *case[2][1:]]).isnan().equal(~kept)


def test_first_and_second_gradients(case):
    head, eta, ys = case
    names, wrapper = [name for name, _ in head.named_parameters()], torch.nn.Module()
    wrapper.head, wrapper.forward = head, lambda eta: losses(head, eta, [y[:4] for y in ys])

    def loss(eta, *values):
        state = {f"head.{name}": value for name, value in zip(names, values, strict=True)}
        return torch.func.functional_call(wrapper, state, eta)

    inputs = (eta[:4].requires_grad_(), *head.parameters())
    options = {"fast_mode": True, "nondet_tol": 1e-10, "eps": 1e-5, "atol": 1e-4}
    assert gradcheck(loss, inputs, **options) and gradgradcheck(wrapper, inputs[0], **options)


def test_the_loss_never_syncs_and_draws_nothing(case, both_paths):
    head, eta, ys = case
    before, weights = torch.get_rng_state(), torch.ones_like(eta[:, 0])
    with Tally() as tally:
        head.nll(eta.requires_grad_(), ys, weights=weights, mask=weights > 0).backward()
    assert tally.syncs == 0 and before.equal(torch.get_rng_state())


def test_float32_needs_no_float64(case):
    head, eta, ys = case
    eta.requires_grad_()
    expected = [each := losses(head, eta, ys), *torch.autograd.grad(each.sum(), eta)]
    expected += answers(head, eta)
    head, eta = head.use_float32(), eta.detach().float().requires_grad_()
    ys = [y.float() for y in ys]
    with NoFloat64():
        found = [each := losses(head, eta, ys), *torch.autograd.grad(each.sum(), eta)]
        found += answers(head, eta)
        head(eta).sample()
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-3)
    with torch.autocast(eta.device.type, torch.bfloat16):
        assert losses(head, eta, ys).equal(each)
        close(answers(head, eta)[-1], found[-1])


def test_it_reloads_from_its_state_alone(case):
    head, eta, ys = case
    torch.save(head.state_dict(), stream := io.BytesIO())
    state = torch.load(io.BytesIO(stream.getvalue()), weights_only=True)
    emptied = copy.deepcopy(head).to("meta").to_empty(device=eta.device)
    emptied.load_state_dict(state)
    average = swa_utils.AveragedModel(head, use_buffers=True)
    for _ in range(3):
        average.update_parameters(head)
    twins = [kind.from_state_dict(state) for kind in (torchcpm.Head, type(head))]
    twins += [pickle.loads(pickle.dumps(head)), emptied]
    for twin in [*twins, torchcpm.Head.from_state_dict(average.module.state_dict())]:
        assert type(twin) is type(head)
        close(losses(twin, eta, ys), losses(head, eta, ys), 1e-12)
    half = torchcpm.Head.from_state_dict(copy.deepcopy(head).bfloat16().state_dict())
    close(half.nll(eta, ys), head.nll(eta, ys), 1e-2)
    head.reset_parameters()
    assert not any(each.any() for each in head.parameters())


def test_another_heads_state_is_refused():
    joint, risks = CASES["closed form"]()[0], CASES["step risks"]()[0]
    named = JointHead(dict(zip("ab", joint.margins, strict=True)), points=99)
    twin = torchcpm.Head.from_state_dict(named.state_dict())
    assert (twin.names, twin.points) == (["a", "b"], 99)
    for call, message in [
        (lambda: joint.load_state_dict(named.state_dict()), "a joint head of 'a', 'b'"),
        (lambda: JointHead.from_state_dict(risks.state_dict()), "'competing risks' head"),
        (lambda: JointHead.from_state_dict(joint.margins[0].state_dict()), "no 'layout'"),
        (lambda: JointHead.from_state_dict({"layout": joint.layout * 0}), "damaged"),
        (lambda: joint(torch.zeros(4, 7)), "eta has shape"),
        (lambda: joint.nll(torch.zeros(1, 3), [1.0, 1.0], None, "max"), "reduction"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["joint", "step risks"])
def test_the_loss_compiles_to_one_graph(name, device):
    kinds = ["distinct"] * 4
    head, eta, ys = (
        joint_case(kinds, device=device) if name == "joint" else CASES[name](device=device)
    )
    torch.compiler.reset()
    compiled = torch.compile(head.nll, fullgraph=True, backend="eager")
    options = {"mask": eta[:, 0] > -0.3} | ({} if name == "joint" else {"entry": ys[0] / 2})
    results = [loss(eta.requires_grad_(), ys, **options) for loss in (compiled, head.nll)]
    close(*results)
    close(*(torch.autograd.grad(result, eta)[0] for result in results))
