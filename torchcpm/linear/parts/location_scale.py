"""The location x beta, and the log scale u gamma."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcpm.inputs.messages import counted, listed, warn
from torchcpm.linear.design import Design, FormulaDesign
from torchcpm.linear.design.sources import Source
from torchcpm.linear.design.whitening import (
    DependentColumnsError,
    Scaling,
    find_scaling,
    sorted_predictors,
)
from torchcpm.linear.index import Effects, RowValues
from torchcpm.linear.parts.part import FixedPart
from torchcpm.linear.solver.maximise import Maximum
from torchcpm.linear.solver.problem import Problem

# A scale predictor whose mean is within this many standard deviations of 0 counts as centred.
_CENTRED = 0.01


class Location(FixedPart):
    name = feature = "location"

    @property
    def prefix(self) -> str:
        return ""

    def predictors_in(self, problem: Problem) -> Tensor:
        return problem.Z

    def added_to(self, problem: Problem, predictors: Tensor) -> Problem:
        return replace(problem, Z=predictors)

    def effect(self, predictors: Tensor, maximum: Maximum) -> Effects:
        return Effects(RowValues.linear(predictors, maximum.gamma, self.span))

    def along_outcome(self, edges: Tensor) -> Tensor:
        return self.to_reported.expand(1, len(edges))


class Scale(FixedPart):
    name = feature = "scale"
    arguments = ("scale",)
    heading = "Scale: a positive estimate means more spread, by the factor exp(estimate)."
    qualifier = ", where the scale is 1"
    is_parallel = in_latent_units = False

    @classmethod
    def learn(
        cls, source: Source, order: Tensor, start: int, penalised: bool
    ) -> tuple["Scale", Tensor]:
        design, U, scaling = whitened_design(source, "scale", penalised)
        if source.rows.offset is not None:
            _warn_of_origin(design, scaling)
            # An offset fixes the unit of eta, so a scale of 1 must stay where the model puts it.
            scaling = scaling._replace(centre=torch.zeros_like(scaling.centre))
        return cls.on_all_columns(start, design, scaling), sorted_predictors(U, order, scaling)

    def predictors_in(self, problem: Problem) -> Tensor:
        assert problem.U is not None
        return problem.U

    def added_to(self, problem: Problem, predictors: Tensor) -> Problem:
        return replace(problem, U=predictors)

    def effect(self, predictors: Tensor, maximum: Maximum) -> Effects:
        log_scale = RowValues.linear(predictors, maximum.gamma, self.span)
        return Effects.of_shift(torch.zeros_like(log_scale.value), log_scale=log_scale)

    def unit_direction(self) -> Tensor:
        return self.scaling.whiten @ self.scaling.centre

    def from_origin(self, predictors: Tensor) -> Tensor:
        return predictors + self.unit_direction()[:, None]

    def facts(self, maximum: Maximum) -> dict[str, str]:
        if maximum.problem.offset is None:
            return {}
        return {"Offset": "in the unit of a row whose scale predictors are all 0"}


def _warn_of_origin(design: Design, scaling: Scaling) -> None:
    if off := (scaling.centre.abs() > _CENTRED * scaling.spread).nonzero()[:, 0].tolist():
        warn(
            "offset: it is divided by the scale too, so its unit is taken to be that of a row "
            f"with {listed(design.names[i] for i in off)} = 0. Another origin or reference "
            "category would change the fit and its tests. Centre those predictors where the "
            "offset is in the link's own unit, as in scale='center(year)'; or make it a term."
        )


def whitened_design(source: Source, part: str, penalised: bool) -> tuple[Design, Tensor, Scaling]:
    """A formula may make columns that add nothing. They are looked for only if this fails."""
    (design, X), rows = source.predictors[part], source.rows
    name, offset = ("X", rows.offset) if part == "location" else (part, None)
    try:
        return design, X, find_scaling(X, rows.weights, offset, design.names, penalised, name)
    except DependentColumnsError:
        if not isinstance(design, FormulaDesign):
            raise
    design, X = design.without_redundant(X, constant_only=penalised)
    try:
        return design, X, find_scaling(X, rows.weights, offset, design.names, penalised, name)
    except DependentColumnsError as error:
        terms = [term.name for term in design.terms if set(term.columns) & set(error.columns)]
        if not terms:
            raise
        raise ValueError(
            f"{name.replace('X', 'formula')}: the terms {listed(terms, 20)} are collinear in "
            f"{counted(len(X), 'row')}: a combination of their columns is constant. Remove one of "
            "them, or pass ridge=."
        ) from None
