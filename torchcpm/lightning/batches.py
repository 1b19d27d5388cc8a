"""The forms that a batch may take."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from torchcpm.heads.loss import Counted
from torchcpm.inputs.messages import warn
from torchcpm.outcomes import Censored, Outcome, as_outcome

_MISSPELT = {
    **dict.fromkeys(("weight", "sample_weight", "sample_weights"), "weights"),
    **dict.fromkeys(("entries", "entry_time"), "entry"),
    "offsets": "offset",
    "masks": "mask",
}


class Batch(NamedTuple):
    """The backbone's input ``x``, and the arguments of ``Head.nll``; ``offset`` joins the shift."""

    x: Any
    y: Any = None
    weights: Any = None
    offset: Any = None
    mask: Any = None
    entry: Any = None


def as_batch(batch: Any) -> Batch:
    if isinstance(batch, Batch):
        return batch
    if isinstance(batch, Mapping):
        if "x" in batch:
            _warn_of_misspelt(batch)
        x = batch["x"] if "x" in batch else {k: v for k, v in batch.items() if k != "y"}
        return Batch(x, *(batch.get(name) for name in Batch._fields[1:]))
    if not isinstance(batch, list | tuple):
        return Batch(batch)
    if not 1 <= len(batch) <= 4:
        raise _malformed()
    return Batch(*batch)


def with_outcomes(batch: Batch, labels: list[str] | None, dtype: torch.dtype) -> Batch:
    """The batch with y checked, its mask folded into its weights, and padded inputs finite."""
    if batch.y is None:
        raise _malformed()
    y: Outcome = as_outcome(batch.y, "y", labels, dtype)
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
    x = batch.x
    if ignored is not None and isinstance(x, Tensor) and x.is_floating_point():
        # A zero gradient times a NaN input would still be NaN in the backbone's weights.
        x = torch.where(_padding_of(x, ignored) & ~x.isfinite(), 0, x)
    return batch._replace(x=x, y=y, weights=weights, mask=None)


def in_float32(hook: Callable[[Any, int], Any], batch: Any, loader: int) -> Any:
    """What a module's own hook makes of a batch, for a device without float64."""
    batch = hook(batch, loader)
    return apply_to_collection(
        batch,
        (Tensor, Censored),
        lambda each: each.float() if each.dtype == torch.float64 else each,
    )


def _warn_of_misspelt(batch: Mapping[Any, Any]) -> None:
    """A batch may carry anything else, such as an ID, so an unknown key cannot be refused."""
    for key in batch:
        meant = _MISSPELT.get(str(key).lower(), str(key).lower())
        if meant in Batch._fields[2:] and meant not in batch:
            warn(f"The batch's {key!r} is ignored. If it is meant for the loss, call it {meant!r}.")


def _padding_of(x: Tensor, ignored: Tensor) -> Tensor:
    """The ignored cells, lined up with an input whose channels come last or second."""
    if x.shape[: ignored.ndim] == ignored.shape:
        return ignored.reshape(*ignored.shape, *[1] * (x.ndim - ignored.ndim))
    if (x.shape[0], *x.shape[2:]) == ignored.shape:
        return ignored[:, None]
    return ignored.new_zeros(())


def _malformed() -> ValueError:
    return ValueError(
        "batch must be (x, y), (x, y, weights), (x, y, weights, offset), or a dict with 'y'. For "
        "any other form, override the module's unpack()."
    )
