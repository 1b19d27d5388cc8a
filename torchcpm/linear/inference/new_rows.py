"""Read the rows that a question is about, and put it to each stratum's in turn."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import pandas as pd
import torch
from torch import Tensor

from torchcpm.inputs.arrays import as_finite_vector, as_tensor
from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.io import columns as cols
from torchcpm.linear import refusals
from torchcpm.linear.fitted_model import Model
from torchcpm.linear.index import EVERY, Effects, Index, Rows
from torchcpm.linear.parts.part import Request

Answer = TypeVar("Answer")


class NewRows(NamedTuple):
    """The parts' effects on n rows, the rows' labels, and with strata their numbers (n,)."""

    effects: Effects
    labels: pd.Index
    strata: Tensor | None = None

    def take(self, rows: Rows) -> "NewRows":
        return NewRows(
            effects=self.effects.take(rows),
            labels=self.labels[rows if isinstance(rows, slice) else rows.cpu().numpy()],
            strata=None if self.strata is None else self.strata[rows],
        )

    def by_stratum(self) -> list[tuple[int, Rows]]:
        """Each stratum that is present, with its rows."""
        if self.strata is None or not len(self.strata):
            return [(0, EVERY)]
        present, counts = self.strata.unique(return_counts=True)
        own = self.strata.argsort(stable=True).split(counts.tolist())
        return list(zip(present.tolist(), own, strict=True))


def require_known_arguments(model: Model, names: Any, others: tuple[str, ...] = ()) -> None:
    """A prediction takes those keywords that the fit's own parts and strata need."""
    takes = [name for part in model.parts for name in part.arguments]
    takes += ["strata"] * len(model.baselines.variables)
    if unknown := [name for name in names if name not in (*takes, *others)]:
        hint = (
            f" Beside the named ones, they take {listed([*takes, *others])}."
            if takes or others
            else ""
        )
        raise TypeError(f"This fit's predictions take no argument {listed(unknown)}.{hint}")


def read_rows(
    model: Model,
    new: Any,
    offset: Any = None,
    arguments: Mapping[str, Any] | None = None,
    name: str = "new",
) -> NewRows:
    """``arguments`` may give what some parts need, and the strata, if ``new`` does not."""
    request = Request(new, arguments or {}, name, model.device)
    require_known_arguments(model, request.arguments)
    if request.arguments.get("random") == "group" or "groups" in request.arguments:
        model.require(refusals.GROUP_EFFECTS)
    each = [part.effect(part.read(request), model.maximum) for part in model.parts]
    strata = _strata(model, request)
    lengths = {len(own) for own in (*each, strata) if own is not None}
    if len(lengths - {1}) > 1:
        raise ValueError(
            f"{name} and {listed(request.arguments)} differ in their rows. Pass as many, or one."
        )
    rows = min(lengths - {1}, default=1)
    shift = read_offsets(model, new, offset, rows, name) - model.offset_centre
    labelled = isinstance(new, pd.DataFrame) and len(new) == rows
    return NewRows(
        effects=Effects.total([*each, Effects.of_shift(shift)]).expanded(rows),
        labels=new.index if labelled else pd.RangeIndex(rows),
        strata=None if strata is None else strata.expand(rows),
    )


def _strata(model: Model, request: Request) -> Tensor | None:
    column, given = model.baselines.column, request.arguments.get("strata")
    if column is None:
        return None
    if given is None:
        if not request.has_names:
            raise ValueError(
                f"{request.name} lacks the rows' strata. Pass them as strata=, or in a table."
            )
        frame = cols.as_frame(request.new, request.name)
        cols.require_columns(frame, [column], request.name)
        given = frame[column]
    return model.baselines.numbers_of(given, request.name)


def read_offsets(model: Model, new: Any, offset: Any, rows: int, name: str) -> Tensor:
    column = offset if isinstance(offset, str) else model.sample.offset_column
    if column is not None and (offset is None or isinstance(offset, str)):
        frame = cols.as_frame(new, name)
        cols.require_columns(frame, [column], name)
        offset = cols.as_numbers(frame[column])
    if offset is None and model.problem.offset is not None:
        raise ValueError(
            "offset: the fit has an offset, so a prediction needs one. Pass offset=, with one "
            "value or one for each row; offset=0 means none."
        )
    cols.shared_index(**{name: new, "offset": offset})
    values = as_tensor(0.0 if offset is None else offset, "offset")
    values = values.reshape(1).expand(rows) if values.numel() == 1 else values
    return as_finite_vector(values, "offset", rows, model.device)


def answer_by_stratum(model: Model, rows: NewRows, answer: Callable[[Index], Answer]) -> Answer:
    """Join the answers of each stratum's rows: tensors (n, ...), or dicts or tuples of them.

    A stratum with one level has none, so its rows get NaN, 0 or true.
    """
    groups, found = rows.by_stratum(), []
    crossed = torch.zeros(len(rows.labels), dtype=torch.bool, device=model.device)
    for stratum, own in groups:
        if len(baseline := model.baselines[stratum]) > 1:
            index = model.index(baseline, rows.effects.take(own))
            found.append((own, answer(index)))
            crossed[own] = index.crossed
    warn_of_crossing(rows.labels, crossed)
    return joined_strata(found, len(groups), len(crossed))


def joined_strata(found: list[tuple[Rows, Answer]], strata: int, rows: int) -> Answer:
    """``found`` has the rows and the answer of those of the ``strata`` that have one."""
    if not found:
        raise ValueError(
            "The data identify no part of these rows' distribution: their stratum has a single "
            "level, or its risk set empties at once. Predict other strata, or refit."
        )
    places, answers = zip(*found, strict=True)
    joined: Answer = answers[0] if strata == 1 else _joined(answers, places, rows)
    return joined


def _joined(answers: Any, places: Any, rows: int) -> Any:
    like = answers[0]
    if isinstance(like, dict):
        return {key: _joined([each[key] for each in answers], places, rows) for key in like}
    if isinstance(like, tuple):
        fields = [_joined(each, places, rows) for each in zip(*answers, strict=True)]
        return type(like)(*fields) if hasattr(like, "_fields") else tuple(fields)
    if not isinstance(like, Tensor):
        return like
    unknown = {torch.bool: True, torch.int64: 0}.get(like.dtype, torch.nan)
    whole = like.new_full((rows, *like.shape[1:]), unknown)
    for own, each in zip(places, answers, strict=True):
        whole[own] = each
    return whole


def warn_of_crossing(labels: pd.Index, crossed: Tensor) -> None:
    if crossed.any():
        labels = labels[crossed.cpu().numpy()]
        warn(
            f"The fitted CDF crosses itself for {counted(len(labels), 'row')} (row "
            f"{listed(labels, 3)}), so it is held level where it would fall. The model does not "
            "suit these rows: merge levels, or drop a nominal or varying term."
        )
