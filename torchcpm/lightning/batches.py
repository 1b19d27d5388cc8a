"""The forms that a batch may take."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from torchcpm.heads.loss import Counted
from torchcpm.lightning.inputs import Inputs
from torchcpm.models.backbones import LOSS_ARGUMENTS, warn_of_misspelt
from torchcpm.models.labels import OneLabel
from torchcpm.outcomes import Censored, Outcome, as_outcome


class Batch(NamedTuple):
    """The backbone's input ``x``, and the arguments of ``Head.nll``; ``offset`` joins the shift."""

    x: Any
    y: Any = None
    weights: Any = None
    offset: Any = None
    mask: Any = None
    entry: Any = None

    def outcomes(self) -> Any:
        if self.y is None:
            raise _malformed()
        return self.y


def as_batch(batch: Any, labels: OneLabel) -> Batch:
    if isinstance(batch, Batch):
        return batch
    if isinstance(batch, Mapping):
        return _from_mapping(batch, labels)
    if not isinstance(batch, list | tuple):
        return Batch(batch)
    if not 1 <= len(batch) <= 4:
        raise _malformed()
    return Batch(*batch)


def _from_mapping(batch: Mapping[Any, Any], labels: OneLabel) -> Batch:
    if not torch.compiler.is_compiling():
        warn_of_misspelt(batch.keys(), LOSS_ARGUMENTS)
    outcome = "y" if "y" in batch else "labels"
    if "x" in batch:
        x = batch["x"]
    else:
        x = {key: each for key, each in batch.items() if key != outcome}
        x = x if outcome == "y" else Inputs(x)
    parts = Batch(x, batch.get(outcome), **{name: batch.get(name) for name in LOSS_ARGUMENTS})
    if outcome == "y":
        return parts
    return parts._replace(mask=labels.without_ignored(parts.y, parts.mask))


def with_outcomes(batch: Batch, labels: list[str] | None, dtype: torch.dtype) -> Batch:
    """The batch with y checked, its mask folded into its weights, and padded inputs finite."""
    y: Outcome = as_outcome(batch.outcomes(), "y", labels, dtype)
    if y.ndim > 1 and y.shape[-1] == 1:
        # What is shared along every dimension must lose the last one too.
        shared = {
            name: each.expand(y.shape)
            for name, each in zip(Batch._fields[2:], batch[2:], strict=True)
            if isinstance(each, Tensor) and each.shape == (1,) * y.ndim
        }
        batch = batch._replace(**shared)
        y = y[..., 0]
    elif y.ndim == 0:
        y = y[None]
    weights, ignored = Counted.read(batch.weights, batch.mask, y, dtype)
    return batch._replace(x=with_finite_padding(batch.x, ignored), y=y, weights=weights, mask=None)


def with_finite_padding(x: Any, ignored: Tensor | None) -> Any:
    """A zero gradient times a NaN input would still be NaN in the backbone's weights."""
    if ignored is None or not (isinstance(x, Tensor) and x.is_floating_point()):
        return x
    return torch.where(_padding_of(x, ignored) & ~x.isfinite(), 0, x)


def in_float32(hook: Callable[[Any, int], Any], batch: Any, loader: int) -> Any:
    """What a module's own hook makes of a batch, for a device without float64."""
    batch = hook(batch, loader)
    return apply_to_collection(
        batch,
        (Tensor, Censored),
        lambda each: each.float() if each.dtype == torch.float64 else each,
    )


def _padding_of(x: Tensor, ignored: Tensor) -> Tensor:
    """The ignored cells, lined up with an input whose channels come last or second."""
    if x.shape[: ignored.ndim] == ignored.shape:
        return ignored.reshape(*ignored.shape, *[1] * (x.ndim - ignored.ndim))
    if (x.shape[0], *x.shape[2:]) == ignored.shape:
        return ignored[:, None]
    return ignored.new_zeros(())


def _malformed() -> ValueError:
    return ValueError(
        "batch must be (x, y), (x, y, weights), (x, y, weights, offset), or a dict with 'y' or "
        "'labels'. For any other form, override the module's unpack()."
    )
