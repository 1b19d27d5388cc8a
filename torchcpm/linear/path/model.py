"""What a fitted path holds, and its saved form for files and pickles alike. It holds no rows."""

import os
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcpm.io import archive
from torchcpm.likelihood import Cutpoints
from torchcpm.linear import storage
from torchcpm.linear.baselines import Baselines
from torchcpm.linear.path.cross_validation import Scores
from torchcpm.linear.path.design import PathDesign
from torchcpm.linear.path.tracing import Trace
from torchcpm.links import LINKS, Link, link_key

KIND = "torchcpm path"
FORMAT_VERSION = 1
# A lambda that was printed to six digits still names the end of the path.
_PRINTED = 1e-5


@dataclass(frozen=True)
class PathModel:
    link: Link
    design: PathDesign
    baselines: Baselines
    trace: Trace
    scores: Scores | None
    l1_ratio: float
    rows: int
    dropped: int
    notes: list[str]

    def at(self, strength: float) -> tuple[Tensor, Cutpoints]:
        """Beta and the cutpoints, interpolated in lambda between the two nearest fits."""
        trace, lambdas = self.trace, self.trace.lambdas.tolist()
        top = torch.inf if lambdas[0] >= trace.greatest else lambdas[0]
        if not lambdas[-1] * (1 - _PRINTED) <= strength <= top * (1 + _PRINTED):
            raise ValueError(
                f"lambda {strength:g} is outside the path, which runs from {lambdas[0]:g} down to "
                f"{lambdas[-1]:g}. Fit again with it among the lambdas."
            )
        after = min(sum(each > strength for each in lambdas), len(lambdas) - 1)
        before = max(after - 1, 0)
        width = min(lambdas[before], trace.greatest) - lambdas[after]
        share = min(1.0, max(0.0, (strength - lambdas[after]) / width)) if width > 0 else 0.0
        beta, middle, gaps = (
            each[after].lerp(each[before], share)
            for each in (trace.beta, trace.middles, trace.gaps)
        )
        return beta, Cutpoints.from_gaps(middle, gaps)

    def content(self) -> dict[str, Any]:
        """In no class of this package, and without the link or the formula's context."""
        trace, design, scores = self.trace, self.design, self.scores
        return {
            "records": storage.encode((design.blocks, self.baselines)),
            "has_offset": design.has_offset,
            "offset_column": design.offset_column,
            "reading": design.reading,
            "lambdas": trace.lambdas,
            "beta": trace.beta,
            "middles": trace.middles,
            "gaps": trace.gaps,
            "explained": trace.explained,
            "spread": trace.spread,
            "greatest": trace.greatest,
            "score": scores and scores.mean,
            "score_se": scores and scores.se,
            "l1_ratio": self.l1_ratio,
            "rows": self.rows,
            "dropped": self.dropped,
            "notes": self.notes,
        }

    @classmethod
    def from_content(
        cls, content: dict[str, Any], link: Link, context: dict[str, Any]
    ) -> "PathModel":
        records: Any = storage.decode(content["records"], link, context)
        blocks, baselines = records
        score = content["score"]
        return cls(
            link=link,
            design=PathDesign(
                blocks=blocks,
                has_offset=content["has_offset"],
                offset_column=content["offset_column"],
                reading=content["reading"],
            ),
            baselines=baselines,
            trace=Trace(
                lambdas=content["lambdas"],
                beta=content["beta"],
                middles=content["middles"],
                gaps=content["gaps"],
                explained=content["explained"],
                spread=content["spread"],
                greatest=content["greatest"],
            ),
            scores=None if score is None else Scores(score, content["score_se"]),
            l1_ratio=content["l1_ratio"],
            rows=content["rows"],
            dropped=content["dropped"],
            notes=content["notes"],
        )

    @property
    def context(self) -> dict[str, Any]:
        return dict(self.design.formula.context) if self.design.formula else {}

    def to(self, device: torch.device) -> "PathModel":
        """A copy, whose tensors are ordinary ones even if these were made in inference mode."""
        return self.from_content(_copied(self.content(), device), self.link, self.context)


def write(model: PathModel, path: str | os.PathLike[str]) -> None:
    archive.write(path, KIND, FORMAT_VERSION, model.content() | {"link": link_key(model.link)})


def read(
    path: str | os.PathLike[str],
    device: torch.device,
    trust_formula: bool,
    context: dict[str, Any],
    link: Link | None,
) -> PathModel:
    content = archive.read(path, KIND, FORMAT_VERSION, device)
    with archive.damage_reported(path):
        saved_link = content["link"]
        link = LINKS.get(saved_link) or link or LINKS["logit"]
        model = PathModel.from_content(content, link, context)
        _require_sound(model)
    storage.require_usable(path, model.design.blocks, link, saved_link, trust_formula)
    return model


def _copied(value: Any, device: torch.device) -> Any:
    match value:
        case Tensor():
            return value.to(device, copy=True)
        case dict():
            return {key: _copied(each, device) for key, each in value.items()}
        case list():
            return [_copied(each, device) for each in value]
    return value


def _require_sound(model: PathModel) -> None:
    trace, count = model.trace, len(model.trace.lambdas)
    by_lambda = [trace.lambdas, trace.middles, trace.explained, *(model.scores or ())]
    sound = (
        count > 0
        and all(each.shape == (count,) for each in by_lambda)
        and trace.beta.shape == (count, len(model.design.names))
        and trace.spread.shape == trace.beta.shape[1:]
        and trace.gaps.shape == (count, len(model.baselines.levels) - 2)
    )
    if not sound:
        raise ValueError("its parts do not agree in size")
