"""The saved form of a linear fit, for files and pickles alike. The container is in ``archive``.

``SCHEMA`` names every record and field that is saved, so the format does not follow the code: to
rename an attribute, keep its saved name and write "saved=attribute".
"""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch

from torchcpm.io import archive
from torchcpm.io import columns as cols
from torchcpm.legacy.fit_files import RECORD, migrated
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.baselines import Baselines, Stratum
from torchcpm.linear.design import ColumnDesign, FormulaDesign
from torchcpm.linear.design.parsing import ParsedFormula
from torchcpm.linear.design.rows import as_integers
from torchcpm.linear.design.survey import ReplicateWeights, StratifiedPsus
from torchcpm.linear.design.syntax import is_safe
from torchcpm.linear.design.terms import Redundant, Term
from torchcpm.linear.design.whitening import Scaling
from torchcpm.linear.fitted_model import Model, RowlessModel, Sample, SampleSummary
from torchcpm.linear.parts.groupings import Grouping
from torchcpm.linear.parts.location_scale import Location, Scale
from torchcpm.linear.parts.part import Parts
from torchcpm.linear.parts.random_part import Random
from torchcpm.linear.parts.shapes import Nominal, Varying
from torchcpm.linear.solver.cutpoint_system import Bridges, CutpointSystem
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.newton import Solution
from torchcpm.linear.solver.problem import Point, Problem, Shape
from torchcpm.linear.solver.random_effects import Factor, RandomEffects
from torchcpm.linear.uncertainty import design_based, kinds, operators, sandwich
from torchcpm.linear.uncertainty.interface import Stored
from torchcpm.linear.uncertainty.mixed_covariance import MixedCovariance
from torchcpm.links import LINKS, Link, link_key
from torchcpm.outcomes.binning import Bins
from torchcpm.outcomes.levels import Levels

KIND = "torchcpm linear fit"
FORMAT_VERSION = 4


@dataclass(frozen=True)
class Record:
    """How one class is saved. ``given`` is not saved: it is what the reader has already met."""

    kind: type
    fields: str
    given: str | None = None
    build: Callable[..., Any] | None = None

    @property
    def attributes(self) -> dict[str, str]:
        """Each saved field's attribute."""
        return {each.split("=")[0]: each.split("=")[-1] for each in self.fields.split()}


def _sample(index: Any, table: dict[str, Any] | None, **others: Any) -> Sample:
    if not isinstance(index, pd.Index):
        index = pd.RangeIndex(len(others["order"])) if index is None else pd.Index(index)
    frame = None
    if table is not None:
        coded = {k: pd.Categorical.from_codes(*v) for k, v in table.items() if isinstance(v, list)}
        frame = pd.DataFrame(table | coded, index)
    return Sample(index=index, table=frame, **others)


_MODEL = "maximum parts baselines uncertainty sample solver ridge"
_FIXED = "start design scaling columns suffixes to_reported"
_STORED = "joint=stored bands=stored_for_bands df=stored_df clusters=stored_cluster_count robust"
SCHEMA = {
    "model": Record(Model, _MODEL),
    "model without rows": Record(RowlessModel, f"{_MODEL} summary"),
    "sample": Record(
        Sample,
        "order index censoring strata table dropped gaps offset_column columns reading",
        build=_sample,
    ),
    "sample summary": Record(
        SampleSummary,
        "rows total_weight parameter_count censored_counts heavy_ties predictor_summaries "
        "typical_offset facts",
    ),
    "parts": Record(Parts, "parts=each"),
    "location": Record(Location, _FIXED),
    "scale": Record(Scale, _FIXED),
    "nominal": Record(Nominal, f"{_FIXED} basis number"),
    "varying": Record(Varying, f"{_FIXED} basis number"),
    "random": Record(Random, "start groupings nodes"),
    "grouping": Record(Grouping, "columns labels terms whiten entries"),
    "matrix design": Record(ColumnDesign, "names named"),
    "formula design": Record(
        FormulaDesign,
        "formula variables categories state summaries names terms pooled redundant",
        given="context",
    ),
    "formula": Record(ParsedFormula, "text outcome terms"),
    "term": Record(Term, "name factors columns nonlinear"),
    "redundant column": Record(Redundant, "weights constant size"),
    "scaling": Record(Scaling, "centre spread whiten offset_centre"),
    "baselines": Record(
        Baselines, "levels strata column categories starts bins merged_means truncated coarse"
    ),
    "levels": Record(Levels, "values open_below open_above bounds tolerance"),
    "stratum": Record(Stratum, "label first stop open_below open_above until rows"),
    "bins": Record(Bins, "lows highs means"),
    "maximum": Record(Maximum, "problem=full_problem solution"),
    "problem": Record(
        Problem,
        "Z first last cells weights offset penalty edges shapes U window settled random",
        given="link",
    ),
    "shape": Record(Shape, "columns basis"),
    "random effects": Record(RandomEffects, "factors nodes"),
    "factor": Record(Factor, "codes groups columns entries"),
    "solution": Record(Solution, "point loglik iterations schur escape kept nodes settled cross"),
    "point": Record(Point, "gamma cutpoints"),
    "cutpoints": Record(Cutpoints, "values gaps"),
    "model-based": Record(kinds.ModelBased, "", given="maximum"),
    "mixed": Record(kinds.Mixed, "", given="maximum"),
    "robust": Record(kinds.Robust, "clusters", given="maximum"),
    "jackknife": Record(kinds.Jackknife, "clusters deviations", given="maximum"),
    "linearised": Record(design_based.Linearised, "design", given="maximum"),
    "replicated": Record(design_based.Replicated, "design deviations", given="maximum"),
    "stratified PSUs": Record(StratifiedPsus, "psus strata sampled unsampled_share represented"),
    "replicate weights": Record(ReplicateWeights, "ratios scales df represented"),
    "stored uncertainty": Record(Stored, _STORED, given="maximum"),
    "stored survey": Record(design_based.StoredSurvey, _STORED, given="maximum"),
    "inverse information": Record(operators.InverseInformation, "information"),
    "deviations": Record(operators.Deviations, "gamma=of_gamma cutpoints=of_cutpoints"),
    "sandwich": Record(sandwich.Sandwich, "information scores"),
    "stratified sandwich": Record(sandwich.StratifiedSandwich, "information scores design"),
    "mixed covariance": Record(MixedCovariance, "information with_gamma gains modes shares"),
    "information": Record(operators.FactoredInformation, "system drift inverse_schur"),
    "cutpoint system": Record(
        CutpointSystem, "excess coupling bridges firm", build=CutpointSystem.build
    ),
    "bridges": Record(Bridges, "low high coupling along_gaps"),
    "scores": Record(sandwich.Scores, "units gamma pulls"),
    "units": Record(sandwich.Units, "clusters size"),
    "pulls": Record(sandwich.Pulls, "rows low high"),
}
_NAMES = {record.kind: name for name, record in SCHEMA.items()}


def encode(value: Any, for_file: bool = False) -> Any:
    """In no class of this package, and without the link or the formula's context."""
    if (name := _NAMES.get(type(value))) is not None:
        fields = SCHEMA[name].attributes.items()
        return {RECORD: name} | {k: encode(getattr(value, own), for_file) for k, own in fields}
    match value:
        case tuple():
            return {RECORD: "tuple", "items": encode(list(value), for_file)}
        case list():
            return [encode(each, for_file) for each in value]
        case dict():
            return {key: encode(each, for_file) for key, each in value.items()}
        case pd.DataFrame():
            return {label: _column_content(column) for label, column in value.items()}
        case pd.Index() if for_file:
            return encode(_index_content(value))
    return value


def decode(content: dict[str, Any], link: Link, context: dict[str, Any]) -> Model:
    met: dict[str, Any] = {"link": link, "context": context}

    def decoded(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(decoded, value))
        if not isinstance(value, dict):
            return value
        if not isinstance(name := value.get(RECORD), str):
            return {key: decoded(each) for key, each in value.items()}
        if name == "tuple":
            return tuple(decoded(value["items"]))
        record = SCHEMA[name]
        fields = {own: decoded(value[saved]) for saved, own in record.attributes.items()}
        fields |= {} if record.given is None else {record.given: met[record.given]}
        met[name] = (record.build or record.kind)(**fields)
        return met[name]

    model: Model = decoded(content if RECORD in content else migrated(content))
    return model


def content_of(model: Model) -> dict[str, Any]:
    """What a file holds."""
    return {**encode(model, for_file=True), "link": link_key(model.link)}


def write(model: Model, path: str | os.PathLike[str]) -> None:
    archive.write(path, KIND, FORMAT_VERSION, content_of(model))


def read(
    path: str | os.PathLike[str],
    device: torch.device,
    trust_formula: bool,
    context: dict[str, Any],
    link: Link | None,
) -> Model:
    content = archive.read(path, KIND, FORMAT_VERSION, device)
    return from_content(content, path, trust_formula, context, link)


def from_content(
    content: dict[str, Any],
    path: str | os.PathLike[str],
    trust_formula: bool,
    context: dict[str, Any],
    link: Link | None,
) -> Model:
    with archive.damage_reported(path):
        content = content if RECORD in content else migrated(content)
        saved_link = content["link"]
        model = decode(content, LINKS.get(saved_link) or link or LINKS["logit"], context)
        _require_sound(model)
        designs = list(model.parts.designs)
    require_usable(path, designs, model.link, saved_link, trust_formula)
    return model


def require_usable(
    path: str | os.PathLike[str],
    designs: Iterable[ColumnDesign | FormulaDesign],
    link: Link,
    saved_link: str,
    trust_formula: bool,
) -> None:
    """Refuse a file whose link was not given, or whose formula would run untrusted code."""
    with archive.damage_reported(path):
        unsafe = [
            factor[0]
            for design in designs
            if isinstance(design, FormulaDesign) and not trust_formula
            for factor in design.formula.factors
            if not is_safe(factor, list(design.variables))
        ]
    if link_key(link) != saved_link:
        raise ValueError(f"{path} was fitted with the link {saved_link}. Pass that Link as link=.")
    if unsafe:
        raise ValueError(
            f"{path}: its formula would run {unsafe[0]!r}, which is not a known transform. If you "
            "trust the file, pass trust_formula=True (--trust-formula on the command line)."
        )


def _column_content(column: pd.Series) -> Any:
    """Numbers and flags as they are; anything else as codes, and labels in their order."""
    if column.dtype.kind in "iu":
        return as_integers(column)
    if pd.api.types.infer_dtype(column) == "boolean":
        return column.to_numpy(bool)
    if cols.holds_numbers(column):
        return cols.as_numbers(column).to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = pd.factorize(column, sort=True)
        if not all(pd.api.types.is_scalar(each) and archive.can_hold(each) for each in labels):
            labels = cols.as_labels(pd.Series(labels))
        return [codes, labels.tolist(), bool(column.cat.ordered)]
    codes, labels = pd.factorize(cols.as_labels(column), sort=True)
    return [codes, labels.tolist()]


def _index_content(index: pd.Index) -> Any:
    if index.equals(pd.RangeIndex(len(index))):
        return None
    if index.dtype.kind in "iu":
        return index.to_numpy(dtype="int64")
    return [label if archive.can_hold(label) else str(label) for label in index]


def _require_sound(model: Model) -> None:
    problem, location = model.maximum.full_problem, model.parts.location
    p, n = problem.Z.shape
    by_row = [problem.first, problem.last, problem.weights, problem.offset, model.sample.order]
    cutpoints = len(model.maximum.cutpoints.values)
    sound = (
        all(v is None or v.shape == (n,) for v in (*by_row, *model.uncertainty.sampled_groups))
        and location.scaling.whiten.shape == (p, p)
        and len(location.design.names) == p
        and len(model.maximum.gamma) == sum(problem.sizes) == sum(part.size for part in model.parts)
        and len(model.baselines.levels) == model.problem.cells == cutpoints + 1
        and bool(((problem.first >= 0) & (problem.last < problem.cells)).all())
        and (model.has_rows or model.uncertainty.joint.cross.shape[1] == cutpoints)
    )
    if not sound:
        raise ValueError("its parts do not agree in size")
