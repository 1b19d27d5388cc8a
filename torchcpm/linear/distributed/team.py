"""The collectives that a fit needs. NCCL and gloo both have all of them."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch import distributed as dist
from torch.nn.functional import pad

Result = TypeVar("Result")


class Team:
    """The default process group. Tensors come back on the device that they were sent from."""

    def __init__(self) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                "distributed=True needs a process group. Start under torchrun and call "
                "torch.distributed.init_process_group() first, or leave distributed off."
            )
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        backend = str(dist.get_backend())
        self._wire = torch.device("cpu")
        if "nccl" in backend and "gloo" not in backend:
            self._wire = torch.device("cuda", torch.cuda.current_device())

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

    def share(self, note: Any) -> list[Any]:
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
        for rank, message in enumerate(self.share(failure and (str(failure) or repr(failure)))):
            if message is not None:
                raise ValueError(f"process {rank}: {message}") from failure
        return result
