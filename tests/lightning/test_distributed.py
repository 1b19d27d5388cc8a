"""Two real processes, talking over loopback."""

import os
import socket
import subprocess
import sys

import lightning
import pytest
import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, TensorDataset

import torchcpm
from tests.support import ROOT, close, simulate
from torchcpm.lightning import CPMModule, TableDataModule, TabularCPM

DATA = torchcpm.load_nhanes()[:105]


def one_step(rank=None, batches=1):
    X, y = simulate(101)
    weights = torch.arange(101.0) + 1
    if rank is not None:
        # Shards differ in size, in weight and in their outcomes.
        X, y, weights = (column.tensor_split([30])[rank] for column in (X, y, weights))
    torch.manual_seed(0)
    head = torchcpm.CPMHead.from_outcomes(y, weights=weights, distributed=rank is not None)
    model, gradients = CPMModule(torch.nn.Linear(2, 1), head), []
    model.on_before_optimizer_step = lambda _: gradients.extend(
        p.grad.clone() for p in model.parameters()
    )
    trainer = lightning.Trainer(
        max_steps=1,
        accelerator="cpu",
        devices=1 if rank is None else 2,
        strategy="auto" if rank is None else "ddp",
        use_distributed_sampler=False,
        logger=False,
        enable_checkpointing=False,
        accumulate_grad_batches=1 if batches == 1 else batches + 1,
    )
    parts = torch.arange(len(y)).tensor_split(batches)
    rows = DataLoader(TensorDataset(X.float(), y, weights), batch_sampler=parts)
    trainer.fit(model, rows, rows)
    return [
        head.levels,
        *(trainer.callback_metrics[f"{k}_nll"] for k in ("train", "val")),
        *gradients,
    ]


def two(epochs=1):
    return lightning.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )


def resumed_with_dropout(rank, folder):
    def train(epochs, seed, path=None):
        torch.manual_seed(seed + rank)
        model, run = TabularCPM([8], dropout=0.3), two(epochs)
        run.fit(model, TableDataModule(DATA, "mercury", ["age", "sex"]), ckpt_path=path)
        run.save_checkpoint(f"{folder}/{epochs}.ckpt")
        return torch.nn.utils.parameters_to_vector(model.parameters()).detach()

    train(1, 0)
    return train(3, 10, f"{folder}/1.ckpt"), train(3, 0)


def scored_on_an_odd_number_of_rows():
    X, y = simulate(11)
    y = torchcpm.Censored.from_events(y, y < 3)
    torch.manual_seed(0)
    model = CPMModule(torch.nn.Linear(2, 1), torchcpm.SmoothCPMHead.from_outcomes(y))
    (logged,) = two().test(model, DataLoader(TensorDataset(X.float(), y), 4), verbose=False)
    eta = model.backbone(X.float()).detach()
    exact = [model.head.nll(eta, y).item(), torchcpm.metrics.concordance(eta, y).item()]
    return [logged["test_nll"], logged["test_concordance"]], exact


def graded_on_an_odd_number_of_rows():
    X, y = simulate(11)
    y = y.round().clamp(max=3).long()
    model = CPMModule(torch.nn.Identity(), torchcpm.CPMHead.from_outcomes(y))
    (logged,) = two().validate(model, DataLoader(TensorDataset(X[:, 1], y), 4), verbose=False)
    median = model(X[:, 1]).icdf(0.5)
    exact = [
        torchcpm.metrics.quadratic_kappa(median, y, model.head.levels).item(),
        torchcpm.metrics.mean_absolute_error(median, y, macro=True).item(),
    ]
    return [logged["val_kappa"], logged["val_macro_mae"]], exact


def ensemble(rank):
    torch.manual_seed(rank)
    model = TabularCPM(ensemble={"hidden": [8], "n_members": 2, "max_steps": 40})
    two(20).fit(model, TableDataModule(DATA, "mercury"))
    return model.predict_distribution(DATA).mean


def sharded_gradient():
    X, y = simulate(40)
    torch.manual_seed(0)
    heads = [torchcpm.CPMHead.from_outcomes(y) for _ in range(2)]
    model = CPMModule(torch.nn.Linear(2, 1), heads[0])
    heads[1].nll(model.backbone(X.float()).detach(), y).backward()
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model.head, mesh=mesh)
    model.training_step((X.float(), y), 0).backward()
    return model.head.log_gaps.grad.full_tensor(), heads[1].log_gaps.grad


def uneven_shards(rank):
    levels = torchcpm.CPMHead.from_outcomes([[], [3, 1, 2]][rank], distributed=True).levels
    with pytest.raises(ValueError, match="process 1: weights"):
        torchcpm.CPMHead.from_outcomes([1, 2], weights=[1, 1 - 2 * rank], distributed=True)
    return levels


@pytest.mark.slow
def test_two_processes_agree_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    shared.update(GLOO_SOCKET_IFNAME=socket.if_nameindex()[0][1], OMP_NUM_THREADS="1")
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.lightning.test_distributed", tmp_path],
            env={**os.environ, **shared, "RANK": str(rank), "LOCAL_RANK": str(rank)},
            cwd=ROOT,
        )
        for rank in range(2)
    ]
    try:
        assert [worker.wait(timeout=200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    results = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)]
    for found in results:
        for got, want in zip(found["step"] + found["accumulated"], 2 * one_step(), strict=True):
            close(got, want, 1e-5)
        for name in ("resumed", "scored", "graded", "sharded"):
            close(*found[name], 1e-5)
        assert found["levels"].tolist() == [1, 2, 3]
    assert torch.equal(*(found["ensemble"] for found in results))


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    rank, folder = torch.distributed.get_rank(), sys.argv[1]
    found = {
        "step": one_step(rank),
        "accumulated": one_step(rank, batches=3),
        "resumed": resumed_with_dropout(rank, folder),
        "scored": scored_on_an_odd_number_of_rows(),
        "graded": graded_on_an_odd_number_of_rows(),
        "ensemble": ensemble(rank),
        "levels": uneven_shards(rank),
        "sharded": sharded_gradient(),
    }
    torch.save(found, f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()
