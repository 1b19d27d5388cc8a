"""What the processes exchange, by collectives that NCCL and gloo both have."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch import distributed as dist
from torch.nn.functional import pad

Result = TypeVar("Result")


def local_device(kind: torch.device | str) -> torch.device:
    """This process's own device of a kind such as "cuda". Left alone, all would take the first."""
    device = torch.device(kind)
    if device.type == "cpu" or device.index is not None:
        return device
    bound = getattr(dist.group.WORLD, "bound_device_id", None)
    if bound is not None and bound.type == device.type:
        return torch.device(bound)
    module = torch.get_device_module(device.type)
    local_rank = int(os.environ.get("LOCAL_RANK", dist.get_rank()))
    return torch.device(device.type, module.current_device() or local_rank % module.device_count())


class Collectives:
    """The default process group. Tensors come back on the device that they were sent from."""

    def __init__(self, inputs: torch.device | None = None) -> None:
        """``inputs`` is the accelerator that this process's rows are on, if any."""
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                "distributed=True needs a process group. Start under torchrun and call "
                "torch.distributed.init_process_group() first, or leave distributed off."
            )
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        # get_backend() says "undefined" for a group that chose its own backends.
        served = [each.partition(":")[0] for each in str(dist.get_backend_config()).split(",")]
        if "cpu" in served:
            self._wire = torch.device("cpu")
        elif inputs is not None and inputs.type in served:
            self._wire = inputs
        else:
            self._wire = local_device(served[0])

    def total(self, values: Tensor) -> Tensor:
        return self._reduced(values, dist.ReduceOp.SUM)

    def greatest(self, values: Tensor) -> Tensor:
        return self._reduced(values, dist.ReduceOp.MAX)

    def _reduced(self, values: Tensor, how: Any) -> Tensor:
        sent = values.to(self._wire, copy=True).contiguous()
        if sent.numel():
            dist.all_reduce(sent, how)
        return sent.to(values.device)

    def gather(self, values: Tensor) -> Tensor:
        """(size, ...): every process's values, which have one shape."""
        sent = values.to(self._wire).contiguous()
        parts = [torch.empty_like(sent) for _ in range(self.size)]
        if sent.numel():
            dist.all_gather(parts, sent)
        return torch.stack(parts).to(values.device)

    def before(self, values: Tensor) -> Tensor:
        """The sum over the processes of lower rank."""
        return self.gather(values)[: self.rank].sum(0)

    def exchange(self, values: Tensor, sending: list[int], receiving: list[int]) -> Tensor:
        """Send consecutive runs of ``values`` (n,) to each process in turn."""
        received = torch.empty(sum(receiving), dtype=values.dtype, device=self._wire)
        dist.all_to_all_single(received, values.to(self._wire).contiguous(), receiving, sending)
        return received.to(values.device)

    def gather_json(self, note: Any) -> list[Any]:
        """Every process's plain data, which travels as JSON."""
        own = torch.frombuffer(bytearray(json.dumps(note, default=str).encode()), dtype=torch.uint8)
        lengths = self.gather(torch.tensor([len(own)], device="cpu"))[:, 0].tolist()
        texts = self.gather(pad(own, (0, max(lengths) - len(own)))).numpy()
        return [
            json.loads(text[:length].tobytes()) for text, length in zip(texts, lengths, strict=True)
        ]

    def agreed(self, work: Callable[[], Result]) -> Result:
        """Do local work. If it fails anywhere, every process raises, so none is left waiting."""
        failure: Exception | None = None
        try:
            result = work()
        except Exception as error:
            failure = error
        for rank, message in enumerate(
            self.gather_json(failure and (str(failure) or repr(failure)))
        ):
            if message is not None:
                raise ValueError(f"process {rank}: {message}") from failure
        return result


@dataclass(frozen=True)
class LocalCutpoints:
    """``spans`` has each process's first and last cutpoint. Neighbours share one or two.

    A process's cells run from the one below its first cutpoint to the one above its last.
    """

    processes: Collectives
    spans: list[list[int]]
    device: torch.device

    @property
    def first(self) -> int:
        return self.spans[self.processes.rank][0]

    @property
    def size(self) -> int:
        return self.spans[self.processes.rank][1] - self.first + 1

    @property
    def count(self) -> int:
        """All the cutpoints, K - 1."""
        return self.spans[-1][1] + 1

    @property
    def borrowed(self) -> int:
        """How many of the first cutpoints an earlier process has too."""
        return self.spans[self.processes.rank - 1][1] + 1 - self.first if self.processes.rank else 0

    @cached_property
    def boundaries(self) -> Tensor:
        """The cutpoints that any process may share: the two at each end of each run."""
        ends = {j for a, b in self.spans for j in (a, a + 1, b - 1, b) if a <= j <= b}
        return torch.tensor(sorted(ends), device=self.device)

    def own_part(self, chosen: Tensor) -> tuple[slice, Tensor]:
        """Which of some increasing cutpoints are this process's, and where in it."""
        start, stop = torch.searchsorted(
            chosen, chosen.new_tensor([self.first, self.first + self.size])
        ).tolist()
        return slice(start, stop), chosen[start:stop] - self.first

    def summed(self, values: Tensor) -> Tensor:
        """Values (..., size) with every process's share added at the boundaries."""
        part, places = self.own_part(self.boundaries)
        shared = pad(values[..., places], (part.start, len(self.boundaries) - part.stop))
        return values.index_copy(-1, places, self.processes.total(shared)[..., part])

    def owned(self, values: Tensor) -> Tensor:
        """Values (..., size) with zero at the borrowed cutpoints, so that each counts once."""
        return pad(values[..., self.borrowed :], (self.borrowed, 0))

    def running(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Cumulative sums over all cutpoints up to each of these, and the grand total.

        The first process to have a cutpoint speaks for it.
        """
        own = self.owned(values).cumsum(0)
        totals = self.processes.gather(own[-1:])[:, 0]
        return self.summed(self.owned(own + totals[: self.processes.rank].sum())), totals.sum()
