"""Two real processes, talking over loopback."""

import os
import socket
import subprocess
import sys

import lightning
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchcpm
from tests.support import ROOT, close, simulate
from torchcpm.lightning import CPMModule


def one_step(rank=None):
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
    )
    rows = DataLoader(TensorDataset(X.float(), y, weights), 101)
    trainer.fit(model, rows, rows)
    return [head.levels, trainer.callback_metrics["val_nll"], *gradients]


def test_two_processes_share_levels_and_match_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    shared["GLOO_SOCKET_IFNAME"] = socket.if_nameindex()[0][1]
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.lightning.test_distributed", tmp_path / f"{rank}.pt"],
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
    for rank in range(2):
        for got, want in zip(torch.load(tmp_path / f"{rank}.pt"), one_step(), strict=True):
            close(got, want, 1e-5)


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    torch.save(one_step(torch.distributed.get_rank()), sys.argv[1])
    torch.distributed.destroy_process_group()
