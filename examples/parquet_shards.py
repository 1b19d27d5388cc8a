"""One exact fit to a folder of Parquet files, of which each process reads only its share.

torchrun --standalone --nproc-per-node 2 examples/parquet_shards.py FOLDER OUTCOME PREDICTOR...

If FOLDER does not exist, it is first filled with shards of the shipped NHANES data.
"""

import os
import sys
from pathlib import Path

import pandas as pd
import torch
from torch import distributed as dist

import torchcpm


def write_example_shards(folder: Path) -> None:
    folder.mkdir()
    data = torchcpm.load_nhanes()
    for number in range(5):
        data[number::5].to_parquet(folder / f"part-{number}.parquet")


def main(folder: Path, outcome: str, predictors: list[str]) -> None:
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank, columns = dist.get_rank(), [outcome, *predictors]
    if rank == 0 and not folder.exists():
        write_example_shards(folder)
    dist.barrier()
    own = sorted(folder.glob("*.parquet"))[rank :: dist.get_world_size()]
    tables = [pd.read_parquet(path, columns=columns).dropna() for path in own]
    rows = pd.concat(tables) if tables else pd.DataFrame(columns=columns)
    fit = torchcpm.fit(rows[predictors], rows[outcome], device=device, distributed=True)
    if rank == 0:
        print(fit.summary())
        fit.save(folder / "fit.cpm")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3:])
