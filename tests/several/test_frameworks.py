"""Joint and competing-risks heads in CPMModel, CPMModule and two real processes."""

import math
import subprocess
import sys

import lightning
import pytest
import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from tests.several.cases import joint_case, risks_case
from tests.support import ROOT, close
from torchcpm import CompetingRisksHead, CPMModel
from torchcpm.lightning import CPMModule

CASES = {
    "joint": lambda: joint_case(["grade", "bounded", "survival"], conditional=True),
    "risks": lambda: risks_case(["step", "smooth", "step"], rows=40),
}


@pytest.fixture(params=CASES)
def case(request):
    """A network, a head, inputs, and outcomes with one integer column."""
    head, _, ys = CASES[request.param]()
    return torch.nn.Linear(3, head.in_features), head.float(), torch.randn(40, 3), list(ys)


def quiet_trainer(**options):
    off = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    return lightning.Trainer(accelerator="cpu", **dict.fromkeys(off, False), **options)


def test_a_model_ignores_labels_takes_offsets_and_reopens(case, tmp_path):
    network, head, x, ys = case
    model, whole = CPMModel(network, head), [y.dtype == torch.int64 for y in ys]
    seen = torch.ones(40, len(ys), dtype=torch.bool)
    seen[::3, whole.index(True)] = False
    labels = [y.where(seen[:, j], -100) if whole[j] else y for j, y in enumerate(ys)]
    close(model(x, labels=labels)["loss"], head.nll(network(x), ys, mask=seen))
    rows = x[:, 0] > 0
    found = model(x, labels=labels, mask=rows)["loss"]
    close(found, head.nll(network(x), ys, mask=seen & rows[:, None]))
    moved = model.distribution(x, offset=x)
    for j, margin in enumerate(model.distribution(x).margins):
        close(moved.margins[j].eta, margin.eta + x[:, j], 1e-6)
    model.save_pretrained(tmp_path)
    twin = CPMModel.from_pretrained(tmp_path, torch.nn.Linear(3, head.in_features))
    close(twin(x, labels=ys)["loss"], model(x, labels=ys)["loss"])


def test_a_module_trains_scores_predicts_and_reloads(case, tmp_path):
    network, head, x, ys = case
    weights, seen = torch.rand(40), torch.rand(40, len(ys)) > 0.2
    seen[0], x[0] = False, math.nan
    rows = [
        {"x": x[i], "y": [y[i] for y in ys], "weights": weights[i], "mask": seen[i]}
        for i in range(40)
    ]
    loader, module = DataLoader(rows, 16), CPMModule(network, head, lr=0.02)
    before, run = head.nll(network(x), ys, weights=weights, mask=seen), quiet_trainer(max_epochs=3)
    run.fit(module, loader, loader)
    (scores,) = run.test(module, loader, verbose=False)
    close(scores["test_nll"], head.nll(network(x), ys, weights=weights, mask=seen), 1e-6)
    assert scores["test_nll"] < before and all(map(math.isfinite, scores.values()))
    run.save_checkpoint(tmp_path / "a.ckpt")
    backbone = torch.nn.Linear(3, head.in_features)
    twin = CPMModule.load_from_checkpoint(tmp_path / "a.ckpt", backbone=backbone)
    (found,), dist = run.predict(twin, DataLoader(x[1:], 40)), module(x[1:])
    if isinstance(head, CompetingRisksHead):
        close(sum(scores[f"test_nll/{k}"] for k in (1, 2, 3)), scores["test_nll"], 1e-6)
        close(found["incidence"], dist.incidence(math.inf))
    else:
        own = head.margins[1].nll(network(x)[:, 3], ys[1], weights, mask=seen[:, 1])
        close(scores["test_nll/1"], own, 1e-6)
        assert {"test_crps/1", "test_concordance/2"} <= scores.keys()
        close(found["correlation"], dist.correlation)
        close(found["quantiles/1"][:, 1], dist.margins[1].icdf(0.5))


def gradients(name, rank=None):
    torch.manual_seed(0)
    head, eta, ys = CASES[name]()
    own = slice(None) if rank is None else slice(20 * rank, 20 * rank + 20)
    ys, options = [y[own] for y in ys], {}
    if name == "risks":
        options["entry"] = ys[0] // 3
        head = CompetingRisksHead.from_outcomes(*ys, **options, distributed=rank is not None)
    else:
        # One process never sees the first outcome.
        options["mask"] = (torch.arange(40)[:, None] + 20 * torch.arange(3) >= 20)[own]
    model = CPMModel(torch.nn.Linear(3, head.in_features), head).double()
    wrapped = model if rank is None else DistributedDataParallel(model)
    for _ in range(2):
        wrapped(eta[own, :3], labels=ys, **options)["loss"].backward()
    return [each.grad for each in model.parameters()]


def in_a_process(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    torch.save([gradients(name, rank) for name in CASES], f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.slow
def test_two_processes_give_the_gradient_of_one(tmp_path):
    command = [sys.executable, "-m", "tests.several.test_frameworks", tmp_path]
    ranks = [subprocess.Popen([*command, rank], cwd=ROOT) for rank in "01"]
    try:
        assert [each.wait(120) for each in ranks] == [0, 0]
    finally:
        for each in ranks:
            each.kill()
    for name, found in zip(CASES, torch.load(tmp_path / "1.pt"), strict=True):
        for pair in zip(found, gradients(name), strict=True):
            close(*pair, 1e-6)


if __name__ == "__main__":
    in_a_process(int(sys.argv[2]), sys.argv[1])
