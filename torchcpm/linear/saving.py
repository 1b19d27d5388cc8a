"""The saved form of a linear fit. The file's container is in ``archive``."""

import os
from dataclasses import fields
from typing import Any

import pandas as pd
import torch

from torchcpm.io import archive
from torchcpm.io import columns as cols
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.design import ColumnDesign, Design, FormulaDesign, Term
from torchcpm.linear.design.parsing import ParsedFormula
from torchcpm.linear.design.rows import as_integers
from torchcpm.linear.design.syntax import is_safe
from torchcpm.linear.design.terms import Redundant
from torchcpm.linear.design.whitening import Scaling
from torchcpm.linear.fitted.baselines import Strata
from torchcpm.linear.fitted.digest import Digest
from torchcpm.linear.fitted.groupings import Grouping
from torchcpm.linear.fitted.model import Model, Sample
from torchcpm.linear.fitted.parts import Part
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.problem import Point, Problem, Shape
from torchcpm.linear.solver.random_effects import Factor, RandomEffects
from torchcpm.links import LINKS, Link, link_key
from torchcpm.outcomes.levels import Levels

KIND = "torchcpm linear fit"
FORMAT_VERSION = 3


def content_of(model: Model) -> dict[str, Any]:
    """Everything but the link and the formula's context, in no class of this package."""
    candidates, random = _fields(model.candidates), model.candidates.random
    del candidates["link"]
    return {
        **_fields(model),
        "design": _design_content(model.design),
        "sample": {**_fields(model.sample), "table": _table_content(model.sample.table)},
        "scaling": model.scaling._asdict(),
        "candidates": {
            **candidates,
            "shapes": [[*shape] for shape in model.candidates.shapes],
            "random": random and [[[*factor] for factor in random.factors], random.nodes],
        },
        "groupings": [
            [columns, labels, [[i, d and _design_content(d)] for i, d in terms], whiten]
            for columns, labels, terms, whiten in model.groupings
        ],
        "solution": {**model.solution._asdict(), "point": [model.gamma, *model.cutpoints]},
        "levels": _fields(model.levels),
        "digest": model.digest and _fields(model.digest),
        "further": {
            name: [_design_content(part.design), [*part.scaling], *part[2:]]
            for name, part in model.further.items()
        },
        "strata": None if model.strata is None else _fields(model.strata),
    }


def _design_content(design: Design) -> dict[str, Any]:
    content = _fields(design)
    if isinstance(design, FormulaDesign):
        del content["context"]
        content.update(formula=[*design.formula], terms=[[*term] for term in design.terms])
        content["redundant"] = {name: [*each] for name, each in design.redundant.items()}
    return content


def write(model: Model, path: str | os.PathLike[str]) -> None:
    content = content_of(model)
    content["sample"]["index"] = _index_content(model.sample.index)
    content["candidates"]["link"] = link_key(model.link)
    archive.write(path, KIND, FORMAT_VERSION, content)


def read(
    path: str | os.PathLike[str],
    device: torch.device,
    trust_formula: bool,
    context: dict[str, Any],
    link: Link | None,
) -> Model:
    content = archive.read(path, KIND, FORMAT_VERSION, device)
    with archive.damage_reported(path):
        saved_link, sample = content["candidates"]["link"], content["sample"]
        sample["index"] = _index(sample["index"], len(sample["order"]))
        model = model_from(content, LINKS.get(saved_link) or link or LINKS["logit"], context)
        _check_shapes(model)
        if (
            model.digest is not None
            and model.covariance is not None
            and model.covariance.cross.shape[1] != len(model.cutpoints.values)
        ):
            raise ValueError("its covariance does not fit its levels")
        unsafe = [
            factor[0]
            for design in model.designs
            if isinstance(design, FormulaDesign) and not trust_formula
            for factor in design.formula.factors
            if not is_safe(factor, list(design.variables))
        ]
    if link_key(model.link) != saved_link:
        raise ValueError(f"{path} was fitted with the link {saved_link}. Pass that Link as link=.")
    if unsafe:
        raise ValueError(
            f"{path}: its formula would run {unsafe[0]!r}, which is not a known transform. If you "
            "trust the file, pass trust_formula=True (--trust-formula on the command line)."
        )
    return model


def model_from(content: dict[str, Any], link: Link, context: dict[str, Any]) -> Model:
    gamma, *cutpoints = content["solution"]["point"]
    levels, problem, strata = content["levels"], dict(content["candidates"]), content.get("strata")
    problem["shapes"] = tuple(Shape(*shape) for shape in problem.get("shapes", ()))
    problem["window"] = tuple(problem["window"]) if problem.get("window") else None
    if random := problem.get("random"):
        problem["random"] = RandomEffects(tuple(Factor(*each) for each in random[0]), random[1])
    if strata is not None and strata["labels"] is not None:
        strata = {**strata, "labels": [_label(each) for each in strata["labels"]]}
    parts = {
        "groupings": tuple(
            Grouping(columns, labels, [(i, d and _design(d, context)) for i, d in terms], whiten)
            for columns, labels, terms, whiten in content.get("groupings", ())
        ),
        "design": _design(content["design"], context),
        "digest": content.get("digest") and Digest(**content["digest"]),
        "sample": _sample(content["sample"]),
        "scaling": Scaling(**content["scaling"]),
        "candidates": Problem(**{**problem, "link": link}),
        "further": {
            name: Part(_design(design, context), Scaling(*scaling), *rest)
            for name, (design, scaling, *rest) in content.get("further", {}).items()
        },
        "strata": None if strata is None else Strata(**strata),
        "solution": Solution(
            **{**content["solution"], "point": Point(gamma, Cutpoints(*cutpoints))}
        ),
        "levels": Levels(**{**levels, "bounds": tuple(levels["bounds"])}),
    }
    return Model(**{**content, **parts})


def _design(content: dict[str, Any], context: dict[str, Any]) -> Design:
    if "formula" not in content:
        return ColumnDesign(**content)
    parts = {
        "formula": ParsedFormula(*content["formula"]),
        "terms": [Term(*term) for term in content["terms"]],
        "redundant": {k: Redundant(*v) for k, v in content.get("redundant", {}).items()},
    }
    return FormulaDesign(**{**content, **parts, "context": context})


def _table_content(table: pd.DataFrame | None) -> dict[str, Any] | None:
    """Numbers as they are, and anything else as codes and labels."""

    def content(column: pd.Series) -> Any:
        if column.dtype.kind in "iu":
            return as_integers(column)
        if cols.holds_numbers(column):
            return cols.as_numbers(column).to_numpy()
        codes, labels = pd.factorize(cols.as_labels(column))
        return [codes, labels.tolist()]

    return None if table is None else {name: content(column) for name, column in table.items()}


def _sample(content: dict[str, Any]) -> Sample:
    table = content.get("table")
    if table is not None:
        columns = {
            k: pd.Categorical.from_codes(*v) if isinstance(v, list) else v for k, v in table.items()
        }
        table = pd.DataFrame(columns, content["index"])
    return Sample(**{**content, "table": table})


def _index_content(index: pd.Index) -> Any:
    if index.equals(pd.RangeIndex(len(index))):
        return None
    if index.dtype.kind in "iu":
        return index.to_numpy(dtype="int64")
    return [label if archive.can_hold(label) else str(label) for label in index]


def _index(content: Any, rows: int) -> pd.Index:
    if content is None:
        return pd.RangeIndex(rows)
    return pd.Index([_label(each) for each in content])


def _label(content: Any) -> Any:
    """A file holds a tuple as a list."""
    return tuple(content) if isinstance(content, list) else content


def _check_shapes(model: Model) -> None:
    problem, (p, n) = model.candidates, model.candidates.Z.shape
    by_row = [problem.first, problem.last, problem.weights, problem.offset, model.sample.order]
    sound = (
        all(values is None or values.shape == (n,) for values in [*by_row, model.sample.clusters])
        and model.scaling.whiten.shape == (p, p)
        and len(model.design.names) == p
        and len(model.gamma) == sum(problem.sizes)
        and len(model.names) == sum(problem.without_random().sizes)
        and len(model.levels) == model.problem.cells == len(model.cutpoints.values) + 1
        and bool(((problem.first >= 0) & (problem.last < problem.cells)).all())
    )
    if not sound:
        raise ValueError("its parts do not agree in size")


def _fields(instance: Any) -> dict[str, Any]:
    return {each.name: getattr(instance, each.name) for each in fields(instance)}
