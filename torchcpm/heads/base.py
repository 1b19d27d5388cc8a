"""What the step and smooth heads share: the loss, the parameters of A, and loading."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchcpm.backend import require_float64
from torchcpm.distributions import OutcomeDistribution
from torchcpm.heads import state
from torchcpm.heads.marginal import MPS_REMEDY
from torchcpm.inputs.arrays import as_tensor, as_vector, require_length
from torchcpm.likelihood import Cutpoints
from torchcpm.links import LINKS, Link, get_link, link_key, link_state
from torchcpm.outcomes import as_outcome, as_outcome_rows, beyond_bounds
from torchcpm.outcomes.levels import Levels
from torchcpm.pickling import Versioned

_CURVE_PIECES = 32


class Head(Versioned, nn.Module, ABC):
    """The interface of :class:`CPMHead` and :class:`SmoothCPMHead`. Build one with
    ``from_outcomes``.

    A is a middle value plus positive gaps, so it is monotone whatever the optimiser does. Every
    parameter starts at zero and measures the departure from the marginal distribution.

    Attributes:
        link: The :class:`~torchcpm.Link`.
        conditioning: What the network sets: ``"shift"``; ``"scale"``, a shift and a log scale;
            or ``"full"``, those and the shape of A.
        labels: An ordered categorical outcome's categories, as text; its levels index them.

    Example:
        >>> head = torchcpm.SmoothCPMHead.from_outcomes(torch.arange(50.0), conditioning="scale")
        >>> isinstance(head, torchcpm.Head), head.in_features
        (True, 2)
    """

    kind: ClassVar[str]
    conditionings: ClassVar[tuple[str, ...]]
    settings: Tensor
    level_values: Tensor
    start: Tensor

    def __init__(
        self,
        levels: Levels,
        start: Cutpoints,
        link: str | Link,
        conditioning: str = "shift",
        labels: list[Any] | None = None,
    ) -> None:
        super().__init__()
        if conditioning not in self.conditionings:
            raise ValueError(
                f"conditioning is {conditioning!r}. {type(self).__name__} takes one of "
                f"{', '.join(self.conditionings)}."
            )
        self.link = get_link(link)
        device, gaps = start.values.device, len(start.gaps)
        settings = {
            "kind": self.kind,
            "link": link_key(self.link),
            "conditioning": conditioning,
            "dtype": str(levels.values.dtype).removeprefix("torch."),
            "open": [levels.open_below, levels.open_above],
            "bounds": list(levels.bounds),
            "tolerance": levels.tolerance,
            "labels": None if labels is None else [str(label) for label in labels],
        }
        self._adopt(settings)
        self.register_buffer("settings", state.encode_settings(settings, device))
        self.register_buffer("level_values", state.as_constant(levels.values))
        self.register_buffer(
            "start", state.as_constant(torch.cat([start.middle[None], start.gaps]))
        )
        self.shift = nn.Parameter(torch.zeros(1, device=device))
        self.log_gaps = nn.Parameter(torch.zeros(gaps, device=device))
        # A gap meets its own row once an epoch, too seldom to stretch A. Every batch moves
        # this curve, which is interpolated over rank and added to the log gaps.
        run = math.ceil(gaps / _CURVE_PIECES)
        points = math.ceil(gaps / run) + 1 if run > 1 else 1
        self.curve = nn.Parameter(torch.zeros(points, device=device))

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Tensor], link: Link | None = None) -> "Head":
        """Rebuild a saved head without its training data. Pass ``link`` if it was your own.

        Example:
            >>> saved = torchcpm.CPMHead.from_outcomes([1, 2, 5], link="probit").state_dict()
            >>> torchcpm.Head.from_state_dict(saved).levels.tolist()
            [1, 2, 5]
        """
        if "settings" not in state_dict:
            raise ValueError("state_dict is not a head's. Pass head.state_dict(), unprefixed.")
        settings = state.decode_settings(state_dict["settings"])
        kinds = {each.kind: each for each in Head.__subclasses__()}
        chosen = kinds.get(settings["kind"]) if cls is Head else cls
        if chosen is None:
            raise ValueError(f"state_dict holds an unknown {settings['kind']!r} head. Import it.")
        values = torch.arange(2.0, dtype=torch.float64, device=state_dict["settings"].device)
        head = chosen(
            Levels(values, False, False, (None, None), 0.0),
            Cutpoints(values, values.diff()),
            link or "logit",
            settings["conditioning"],
        ).to(state_dict["shift"].dtype)
        head.load_state_dict(state_dict)
        return head

    @property
    def in_features(self) -> int:
        """How many outputs the network needs: the last dimension of eta."""
        return {"shift": 1, "scale": 2, "full": 2 + len(self.log_gaps)}[self.conditioning]

    @property
    def levels(self) -> Tensor:
        """(K,): a step head's outcome levels, or a smooth head's knots."""
        values, dtype = self.level_values, self._outcome_dtype
        state.require_uncast(values)
        return (values if dtype.is_floating_point else values.round()).to(dtype)

    @property
    def cutpoints(self) -> Tensor:
        """A at ``levels``: (K - 1,) for a step head, whose last is infinite; (K,) for a smooth."""
        return self._cutpoints().values.to(self._result_dtype(self.shift))

    @property
    def has_mean(self) -> bool:
        """False if an end of the outcome is censored, so that its mean is not identified."""
        return not any(self._open)

    def in_censored_end(self, y: Tensor) -> Tensor:
        """Where y, such as a predicted quantile, is known only to be at or beyond an end.

        Example:
            >>> head = torchcpm.CPMHead.from_outcomes([1, 2, 3], bounds=(1, None))
            >>> head.in_censored_end(torch.tensor([1, 2])).tolist()
            [True, False]
        """
        ends = self.levels[[0, -1]].tolist()
        lower, upper = (
            end if is_open else None for end, is_open in zip(ends, self._open, strict=True)
        )
        under, over = beyond_bounds(y, (lower, upper), self._tolerance)
        return under | over

    @abstractmethod
    def transformation(self, y: Any) -> Tensor:
        """A(y), in y's shape."""

    @abstractmethod
    def _distribution(
        self, eta: Tensor, log_scale: Tensor | None, shape: Tensor | None, dtype: torch.dtype
    ) -> OutcomeDistribution: ...

    def forward(self, eta: Any) -> OutcomeDistribution:
        """The outcome's distribution given eta: (n,) for a shift, or (..., in_features)."""
        dist = self._given(eta)
        dist.labels = self.labels
        return dist

    def _given(self, eta: Any) -> OutcomeDistribution:
        if not isinstance(eta, Tensor):
            eta = as_tensor(eta, "eta").to(self.shift.device)
        dtype, width = self._result_dtype(eta), self.in_features
        if width == 1 and eta.ndim < 2:
            return self._distribution(eta.double(), None, None, dtype)
        if eta.ndim < 2 or eta.shape[-1] != width:
            raise ValueError(
                f"eta has shape {tuple(eta.shape)}, but this head takes (n, {width}), not a column "
                f"for each level. End the network with nn.Linear(..., {width})."
            )
        eta = eta.double()
        if width == 1:
            return self._distribution(eta.squeeze(-1), None, None, dtype)
        shape = eta[..., 2:] if self.conditioning == "full" else None
        return self._distribution(eta[..., 0], eta[..., 1], shape, dtype)

    def nll(self, eta: Any, y: Any, weights: Any = None, reduction: str = "mean") -> Tensor:
        """The negative log-likelihood.

        It never waits for the device, so a NaN outcome or a negative weight makes the loss NaN
        instead of raising.

        Args:
            eta: (n,) or (n, in_features).
            y: (n,) or (n, 1) outcomes, or :class:`~torchcpm.Censored`.
            weights: (n,) frequency weights; the mean divides by their sum.
            reduction: ``"mean"``, ``"sum"``, or ``"none"`` for shape (n,).

        Example:
            >>> head = torchcpm.CPMHead.from_outcomes([1.0, 2.0])
            >>> round(head.nll(torch.zeros(2), torch.tensor([1.0, 2.0])).item(), 4)
            0.6931
        """
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction is {reduction!r}. Use 'mean', 'sum' or 'none'.")
        dist, y = self.forward(eta), as_outcome(y, labels=self.labels)
        if len(dist.batch_shape) > 1:
            raise ValueError("eta has more than one batch dimension. Flatten them into rows.")
        y = as_outcome_rows(y if y.ndim else y[None]).to(dist.device)
        require_length(len(y), "y", dist.batch_shape.numel())
        loss = -dist._log_prob(y)
        if weights is None and reduction == "mean":
            return loss.mean().to(dist.dtype)
        if weights is not None:
            weights = as_vector(weights, "weights", len(y)).to(dist.device, torch.float64)
            loss = loss * weights.masked_fill(weights < 0, torch.nan)
            if reduction == "mean":
                total = weights.sum()
                loss = loss / total.masked_fill(total == 0, 1)
        return (loss if reduction == "none" else loss.sum()).to(dist.dtype)

    def extra_repr(self) -> str:
        return (
            f"levels={len(self.level_values)}, link={self.link.name}, "
            f"conditioning={self.conditioning}, bounds={self.bounds}"
        )

    def _levels(self) -> Levels:
        return Levels(self.levels, *self._open, self.bounds, self._tolerance)

    def _cutpoints(self, shape: Tensor | None = None) -> Cutpoints:
        start, curve, gaps = self.start, self.curve.to(torch.float64, copy=True), len(self.log_gaps)
        if len(curve) > 1:
            run = math.ceil(gaps / (len(curve) - 1))
            ramp = torch.linspace(0, 1 - 1 / run, run, dtype=curve.dtype, device=curve.device)
            curve = (curve.unfold(0, 2, 1) @ torch.stack([1 - ramp, ramp])).view(-1)[:gaps]
        stretch = curve + self.log_gaps
        stretch = stretch if shape is None else stretch + shape
        return Cutpoints.from_gaps(start[:1] + self.shift, start[1:] * stretch.exp())

    def _result_dtype(self, eta: Tensor) -> torch.dtype:
        return torch.float64 if torch.float64 in (eta.dtype, self.shift.dtype) else torch.float32

    def _adopt(self, settings: dict[str, Any]) -> None:
        """Keep settings as Python values too: reading them from a tensor would sync."""
        self._settings = settings
        self.conditioning: str = settings["conditioning"]
        self.bounds: tuple[float | None, float | None] = tuple(settings["bounds"])
        self._open: tuple[bool, bool] = tuple(settings["open"])
        self._outcome_dtype = state.OUTCOME_DTYPES[settings["dtype"]]
        self._tolerance: float = settings["tolerance"]
        self.labels: list[str] | None = settings["labels"]

    def _state(self) -> dict[str, Any]:
        return {**nn.Module.__getstate__(self), "link": link_state(self.link)}

    def _restore(self, saved: dict[str, Any], version: int) -> None:
        nn.Module.__setstate__(self, saved)
        self.link = get_link(saved["link"])
        if version == 0:
            self._adopt(state.decode_settings(self.settings))

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        require_float64(fn(self.shift.detach()).device, MPS_REMEDY)
        constants = list(self.buffers(recurse=False))

        def sparing_constants(tensor: Tensor) -> Tensor:
            result: Tensor = fn(tensor)
            cast = result.dtype != tensor.dtype and any(tensor is each for each in constants)
            return tensor.to(result.device) if cast else result

        return super()._apply(sparing_constants, recurse)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        if prefix + "settings" in state_dict:
            saved = state.decode_settings(state_dict[prefix + "settings"])
            if (saved["kind"], saved["conditioning"]) != (self.kind, self.conditioning):
                raise ValueError(
                    f"state_dict holds a {saved['kind']} head with conditioning="
                    f"{saved['conditioning']!r}. Build that kind, or use Head.from_state_dict."
                )
            if saved["link"] != link_key(self.link):
                if saved["link"] not in LINKS:
                    raise ValueError(
                        f"state_dict was saved with the link {saved['link']}. "
                        "Build the head with that Link object."
                    )
                self.link = LINKS[saved["link"]]
            self._adopt(saved)
            state.resize_to_match(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)
