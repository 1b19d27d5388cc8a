"""What the step and smooth heads share: the loss, the parameters of A, and loading."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh

from torchcpm.backend import lacks_float64, require_float64, without_autocast
from torchcpm.distributions import OutcomeDistribution
from torchcpm.elementary import log1mexp, softplus
from torchcpm.heads import state
from torchcpm.heads.bins import Bins
from torchcpm.heads.constants import HoldsConstants
from torchcpm.heads.loss import Counted, losses
from torchcpm.inputs.arrays import as_tensor
from torchcpm.inputs.messages import listed
from torchcpm.inputs.precision import FLOAT32_ROUNDING
from torchcpm.likelihood import Cutpoints
from torchcpm.links import LINKS, Link, get_link, link_key, link_state
from torchcpm.outcomes import Outcome, as_outcome, as_outcome_cells, beyond_bounds
from torchcpm.outcomes.levels import Levels, at_bounds, survive_float32
from torchcpm.pickling import Versioned

_CURVE_PIECES = 32
# A gap grows exponentially up to about this size and linearly beyond, which bounds its gradient.
_WIDE_GAP, _MANY_GAPS, _MOST_LOG_STRETCH = 3.0, 4096, 12.0
# Limits on the log of a gap and of a scale, far beyond any fit, that keep a wild step finite.
_LOG_GAP_LIMIT, _LOG_SCALE_LIMIT = 60.0, 20.0


class Head(Versioned, HoldsConstants, ABC):
    """The interface of :class:`CPMHead` and :class:`SmoothCPMHead`. Build one with
    ``from_outcomes``.

    A is a middle value plus positive gaps, so it is monotone whatever the optimiser does. Every
    parameter starts at zero and measures the departure from the marginal distribution.

    Attributes:
        link: The :class:`~torchcpm.Link`.
        conditioning: What the network sets: ``"shift"``; ``"scale"``, a shift and a log scale;
            ``"full"``, those and the shape of A; or ``"damped"``, a shift and a tilt of each level.
        labels: An ordered categorical outcome's categories, as text; its levels index them.
        compute_dtype: ``torch.float64``, or ``torch.float32`` for devices that lack it.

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
    _match_float32 = False

    def __init__(
        self,
        levels: Levels,
        start: Cutpoints,
        link: str | Link,
        conditioning: str = "shift",
        labels: list[Any] | None = None,
        further_settings: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if conditioning not in self.conditionings:
            raise ValueError(
                f"conditioning is {conditioning!r}. {type(self).__name__} takes one of "
                f"{', '.join(self.conditionings)}."
            )
        known = [*state.default_settings(), "lowest"]
        if unknown := [name for name in further_settings or () if name not in known]:
            raise ValueError(f"further_settings has no {listed(unknown)}. Use {listed(known)}.")
        self.link = get_link(link)
        device, gaps = start.values.device, len(start.gaps)
        settings = {
            **state.default_settings(),
            **(further_settings or {}),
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
        self._hold(
            settings=state.encode_settings(settings, device),
            level_values=state.as_constant(levels.values),
            start=state.as_constant(torch.cat([start.middle[None], start.gaps])),
        )
        # Half precision would round the cutpoints, so a default of it is not followed.
        dtype = torch.promote_types(torch.get_default_dtype(), torch.float32)
        self.shift = nn.Parameter(torch.zeros(1, dtype=dtype, device=device))
        self.log_gaps = nn.Parameter(torch.zeros(gaps, dtype=dtype, device=device))
        # A gap meets its own row once an epoch, too seldom to stretch A. Every batch moves
        # this curve, which is interpolated over rank and added to the log gaps.
        run = math.ceil(gaps / _CURVE_PIECES)
        points = math.ceil(gaps / run) + 1 if run > 1 else 1
        self.curve = nn.Parameter(torch.zeros(points, dtype=dtype, device=device))

    def reset_parameters(self) -> None:
        """Return to the distribution that the head started from, even if it has been emptied.

        Example:
            >>> head = torchcpm.CPMHead.from_outcomes([1, 2]).to("meta").to_empty(device="cpu")
            >>> head.reset_parameters()
            >>> head(torch.zeros(1)).probs.tolist()
            [[0.5, 0.5]]
        """
        self._finish_loading()
        # Buffers that hold nothing valid are what this is to mend.
        with suppress(ValueError):
            self._follow_buffers()
        self._restore_constants()
        for parameter in self.parameters(recurse=False):
            nn.init.zeros_(parameter)

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Tensor], link: Link | None = None) -> Any:
        """Rebuild a saved head of any kind, without its data. Pass ``link`` if it was your own.

        Example:
            >>> saved = torchcpm.CPMHead.from_outcomes([1, 2, 5], link="probit").state_dict()
            >>> torchcpm.Head.from_state_dict(saved).levels.tolist()
            [1, 2, 5]
        """
        if cls is Head:
            for name, rebuild in state.OTHER_HEADS.items():
                if name in state_dict:
                    return rebuild(state_dict, link)
        if missing := [name for name in (*state.CONSTANTS, "shift") if name not in state_dict]:
            raise ValueError(
                f"state_dict is not a head's: it has no {listed(missing)}. Pass "
                "head.state_dict(), unprefixed."
            )
        settings = state.decode_settings(state_dict["settings"])
        kinds = {each.kind: each for each in Head.__subclasses__()}
        chosen = kinds.get(settings["kind"]) if cls is Head else cls
        if chosen is None:
            raise ValueError(f"state_dict holds an unknown {settings['kind']!r} head. Import it.")
        values = torch.arange(2.0, dtype=torch.float64, device="cpu")
        head = chosen(
            Levels(values, False, False, (None, None), 0.0),
            Cutpoints(values, values.diff()),
            link or "logit",
            settings["conditioning"],
        ).to(state_dict["shift"].device, state_dict["shift"].dtype)
        head.load_state_dict(state_dict)
        return head

    @property
    def in_features(self) -> int:
        """How many outputs the network needs: the last dimension of eta."""
        gaps = len(self.log_gaps)
        return {"shift": 1, "scale": 2, "full": 2 + gaps, "damped": 3 + gaps}[self.conditioning]

    @property
    def levels(self) -> Tensor:
        """(K,): a step head's outcome levels, or a smooth head's knots."""
        self._follow_buffers()
        values, dtype = self._constant("level_values"), self._outcome_dtype
        return (values if dtype.is_floating_point else values.round()).to(dtype)

    @property
    def cutpoints(self) -> Tensor:
        """A at ``levels``: (K - 1,) for a step head, whose last is infinite; (K,) for a smooth."""
        self._follow_buffers()
        return self._cutpoints().values.to(self._result_dtype(self.shift))

    @property
    def has_mean(self) -> bool:
        """False if an end of the outcome is censored, so that its mean is not identified."""
        return not any(self._censored_ends)

    def in_censored_end(self, y: Tensor) -> Tensor:
        """Where y, such as a predicted quantile, is known only to be at or beyond an end.

        Example:
            >>> head = torchcpm.CPMHead.from_outcomes([1, 2, 3], bounds=(1, None))
            >>> head.in_censored_end(torch.tensor([1, 2])).tolist()
            [True, False]
        """
        ends = self.levels[[0, -1]].tolist()
        lower, upper = (
            end if is_open else None for end, is_open in zip(ends, self._censored_ends, strict=True)
        )
        under, over = beyond_bounds(
            at_bounds(y, (lower, upper)), (lower, upper), self._limit_tolerance
        )
        return under | over

    def use_float32(self) -> Self:
        """Compute in float32 from now on, as a move to MPS does. Refused if levels would merge.

        Example:
            >>> torchcpm.CPMHead.from_outcomes([0.1, 0.2]).use_float32().compute_dtype
            torch.float32
        """
        self._follow_buffers()
        if self.compute_dtype == torch.float64:
            constants = self._constant("level_values"), self._constant("start")
            settings, buffers = state.in_float32(self._settings, *constants)
            self._adopt(settings)
            self._hold(**buffers)
        return self.float() if self.shift.dtype == torch.float64 else self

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
        eta = self._as_eta(eta)
        dtype, width = self._result_dtype(eta), self.in_features
        eta = eta.to(self.compute_dtype)
        if width == 1 and eta.ndim < 2:
            return self._distribution(eta, None, None, dtype)
        if eta.ndim < 1 or eta.shape[-1] != width:
            raise ValueError(
                f"eta has shape {tuple(eta.shape)}, but this head takes (..., {width}), not a "
                f"column for each level. End the network with nn.Linear(..., {width}), or move "
                "its channels last."
            )
        return self._given_columns(eta, dtype)

    def _given_columns(self, eta: Tensor, dtype: torch.dtype) -> OutcomeDistribution:
        if self.conditioning == "shift":
            return self._distribution(eta.squeeze(-1), None, None, dtype)
        logs = eta[..., 1:].clamp(-_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT)
        shape = logs[..., 1:] if self.conditioning == "full" else None
        return self._distribution(eta[..., 0], logs[..., 0], shape, dtype)

    def nll(
        self,
        eta: Any,
        y: Any,
        weights: Any = None,
        reduction: str = "mean",
        *,
        mask: Any = None,
        entry: Any = None,
    ) -> Tensor:
        """The negative log-likelihood.

        It never waits for the device, so a NaN outcome, a code that is no category or a negative
        weight makes the loss NaN instead of raising. A cell that is masked, or has weight 0, may
        hold anything.

        Args:
            eta: (..., in_features); for a shift alone, also (...).
            y: (...) outcomes, or :class:`~torchcpm.Censored`.
            weights: (...) frequency weights; the mean divides by their sum.
            reduction: ``"mean"``, ``"sum"``, or ``"none"`` for shape (...).
            mask: (...); true where a cell counts.
            entry: (...) delayed entry: a row was seen only because its outcome is above this.

        Example:
            >>> head = torchcpm.CPMHead.from_outcomes([1.0, 2.0])
            >>> round(head.nll(torch.zeros(2), torch.tensor([1.0, 2.0])).item(), 4)
            0.6931
        """
        eta, y = self._as_eta(eta), as_outcome(y, "y", self.labels, self.compute_dtype)
        same = eta.ndim == y.ndim and eta.shape == y.shape
        if self.in_features == 1 and (eta.ndim < 2 or (same and eta.shape[-1] != 1)):
            eta = eta[..., None]
        eta = eta[None] if eta.ndim == 1 else eta
        y = as_outcome_cells(y, eta.shape[:-1]).to(eta.device)
        counted = Counted.read(weights, mask, y, self.compute_dtype)
        if counted.ignored is not None:
            eta = eta.masked_fill(counted.ignored[..., None], 0)
            y = counted.outcomes(y, self._constant("level_values")[0])
        dist = self(eta)
        each = self._losses(dist, y, entry, counted.ignored)
        return counted.reduce(each, reduction).to(dist.dtype)

    def _losses(
        self, dist: OutcomeDistribution, y: Outcome, entry: Any, ignored: Tensor | None
    ) -> Tensor:
        with without_autocast(dist.device):
            each = losses(dist, y, entry, ignored, self._limit_tolerance, self._bins())
        if self.labels is not None and isinstance(y, Tensor):
            each = each.masked_fill((y < 0) | (y >= len(self.labels)), torch.nan)
        return each

    def extra_repr(self) -> str:
        return (
            f"levels={len(self.level_values)}, link={self.link.name}, "
            f"conditioning={self.conditioning}, bounds={self.bounds}"
        )

    def _placed(self, device: torch.device, compute_dtype: torch.dtype) -> Self:
        head = self.use_float32() if compute_dtype == torch.float32 else self
        # Parameters that a framework has put off to the meta device could not be moved.
        return head if self.start.device == device else head.to(device)

    def _levels(self) -> Levels:
        return Levels(self.levels, *self._open, self.bounds, self._tolerance, self._match_float32)

    def _hold(self, **constants: Tensor) -> None:
        super()._hold(**constants)
        # Decided once, from the host's copy, so that no loss has to wait for the answer.
        fine = self._outcome_dtype == torch.float64 and 0 < self._tolerance < FLOAT32_ROUNDING
        self._match_float32 = fine and survive_float32(self._spare["level_values"])

    def _bins(self) -> Bins | None:
        if not self._settings["binned"]:
            return None
        edges = self.levels[:-1]
        edges = edges if edges.is_floating_point() else edges.to(self.compute_dtype)
        return Bins(edges, self._settings.get("lowest"))

    @property
    def _censored_ends(self) -> tuple[bool, bool]:
        return self._open

    @property
    def _limit_tolerance(self) -> float:
        """How near to a bound or an entry time a float64 outcome must be to equal it."""
        coarse = self._outcome_dtype == torch.float32
        return max(self._tolerance, FLOAT32_ROUNDING) if coarse else self._tolerance

    def _as_eta(self, eta: Any) -> Tensor:
        self._follow_buffers()
        if isinstance(eta, Tensor):
            return eta
        return as_tensor(eta, "eta", self.compute_dtype).to(self.shift.device)

    def _as_values(self, y: Any) -> Tensor:
        self._follow_buffers()
        outcome = as_outcome(y, "y", self.labels, self.compute_dtype)
        return as_tensor(outcome, "y").to(self.shift.device)

    def _cutpoints(self, shape: Tensor | None = None) -> Cutpoints:
        middle, gaps = self._middle_and_gaps()
        return Cutpoints.from_gaps(middle, gaps if shape is None else gaps * shape.exp())

    def _middle_and_gaps(self) -> tuple[Tensor, Tensor]:
        start, gaps = self._constant("start"), self.log_gaps.shape[0]
        curve = self.curve.to(self.compute_dtype, copy=True)
        if curve.shape[0] > 1:
            run = math.ceil(gaps / (curve.shape[0] - 1))
            ramp = torch.linspace(0, 1 - 1 / run, run, dtype=curve.dtype, device=curve.device)
            left, right = curve[:-1, None], curve[1:, None]
            curve = ((right - left) * ramp).add_(left).view(-1)[:gaps]
        stretch = curve + self.log_gaps.to(self.compute_dtype)
        if self._settings["gaps"] == "exp":
            widths = start[1:] * stretch.clamp(-_LOG_GAP_LIMIT, _LOG_GAP_LIMIT).exp()
        elif gaps > _MANY_GAPS:
            # So many gaps are narrow, and a softplus would double the cost of the loss.
            # hardtanh is a clamp whose gradient takes one pass, not four.
            widths = start[1:] * hardtanh(stretch, -_LOG_GAP_LIMIT, _MOST_LOG_STRETCH).exp_()
        else:
            unit = start[1:].clamp(min=_WIDE_GAP)
            share = start[1:] / unit
            height = stretch + (share + log1mexp(share))
            widths = unit * softplus(height.clamp(min=-_LOG_GAP_LIMIT))
        return start[:1] + self.shift.to(self.compute_dtype), widths

    def _result_dtype(self, eta: Tensor) -> torch.dtype:
        wide = torch.float64 in (eta.dtype, self.shift.dtype)
        return self.compute_dtype if wide else torch.float32

    def _adopt(self, settings: dict[str, Any]) -> None:
        """Keep settings as Python values too: reading them from a tensor would sync."""
        self._settings = settings
        self.compute_dtype = state.OUTCOME_DTYPES[settings["compute"]]
        self.conditioning: str = settings["conditioning"]
        self.bounds: tuple[float | None, float | None] = tuple(settings["bounds"])
        self._open: tuple[bool, bool] = tuple(settings["open"])
        self._outcome_dtype = state.OUTCOME_DTYPES[settings["dtype"]]
        self._tolerance: float = settings["tolerance"]
        self.labels: list[str] | None = settings["labels"]

    def _state(self) -> dict[str, Any]:
        self._follow_buffers()
        spare = self._spare if self.start.is_meta else None
        plain = {"link": link_state(self.link), "_exact": None, "_spare": spare}
        return {**HoldsConstants.__getstate__(self), **plain}

    def _restore(self, saved: dict[str, Any], version: int) -> None:
        nn.Module.__setstate__(self, saved)
        self.link = get_link(saved["link"])
        if version == 0:
            self._adopt(state.decode_settings(self.settings))
        constants = {name: getattr(self, name) for name in state.CONSTANTS}
        if self.start.is_meta:
            self._register(constants)
        else:
            self._hold(**constants)

    def _accept(self, constants: dict[str, Tensor]) -> None:
        saved = state.decode_settings(constants["settings"])
        for name in ("level_values", "start"):
            state.require_uncast(constants[name], state.OUTCOME_DTYPES[saved["compute"]])
        self._take_link_of(saved)
        self._adopt(saved)

    def _take_link_of(self, saved: dict[str, Any]) -> None:
        """Refuse settings that this head cannot take on."""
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

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        if lacks_float64(fn(self.shift.new_empty(0, dtype=torch.float32)).device):
            self.use_float32()
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        if prefix + "settings" in state_dict:
            saved = state.decode_settings(state_dict[prefix + "settings"])
            self._take_link_of(saved)
            levels, start = (state_dict.get(prefix + name) for name in ("level_values", "start"))
            for constant in (each for each in (levels, start) if each is not None):
                state.require_uncast(constant, state.OUTCOME_DTYPES[saved["compute"]])
            if self.compute_dtype == torch.float32 and levels is not None and start is not None:
                saved, buffers = state.in_float32(saved, levels, start)
                state_dict.update({prefix + name: each for name, each in buffers.items()})
            self._adopt(saved)
            state.resize_to_match(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)


def choose_compute_dtype(dtype: torch.dtype | None, device: torch.device) -> torch.dtype:
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"compute_dtype is {dtype!r}. Use torch.float32 or torch.float64.")
    if dtype == torch.float64:
        require_float64(device, "Pass compute_dtype=torch.float32, or keep y on the CPU.")
    return dtype or (torch.float32 if lacks_float64(device) else torch.float64)
