"""Each process's peak memory, and the bytes that it sends, in a fit across processes.

python benchmarks/distributed.py [--rows 2000000 8000000] [--processes 2]
"""

import argparse
import resource
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import distributed as dist

import torchcpm
from torchcpm.linear.estimation import across_processes

PREDICTORS = 10


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def count_bytes() -> Counter[str]:
    """Tally what this process hands to each collective, before, during and after the steps."""
    sent, stage, solve = Counter[str](), ["sorting"], across_processes.iterate

    def counted(collective: Callable[..., Any], position: int) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            sent[stage[0]] += arguments[position].nbytes
            return collective(*arguments)

        return call

    def staged(*arguments: Any) -> Any:
        stage[0] = "steps"
        found = solve(*arguments)
        stage[0] = "result"
        return found

    for name, position in (("all_reduce", 0), ("all_gather", 1), ("all_to_all_single", 1)):
        setattr(dist, name, counted(getattr(dist, name), position))
    across_processes.iterate = staged
    return sent


def work(rank: int, size: int, rows: int, folder: str) -> None:
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=size, rank=rank)
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    warnings.filterwarnings("ignore", "The fit is exact")
    idle, sent = peak_gigabytes(), count_bytes()
    X = torch.randn(rows // size, PREDICTORS, dtype=torch.float64)
    y = X @ torch.linspace(-0.5, 0.5, PREDICTORS).double() + torch.rand_like(X[:, 0]).logit()
    start = time.perf_counter()
    fit = torchcpm.fit(X, y, distributed=True)
    print(
        f"{rows:,} rows, process {rank}: {time.perf_counter() - start:.1f} s, peak "
        f"{peak_gigabytes():.2f} GB ({idle:.2f} before the data). Sent {sent['sorting'] / 1e6:.0f} "
        f"MB to sort, {sent['steps'] / fit.iterations:,.0f} bytes a step, and "
        f"{sent['result'] / 1e6:.0f} MB for the result."
    )
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000_000, 8_000_000])
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    for count in options.rows:
        with tempfile.TemporaryDirectory() as scratch:
            torch.multiprocessing.spawn(
                work, (options.processes, count, scratch), options.processes
            )
