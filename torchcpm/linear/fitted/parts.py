"""The parts of a model that have coefficients, and how those are read from the solver's."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcpm.linear.design import Design
from torchcpm.linear.design.terms import Hierarchy
from torchcpm.linear.design.whitening import Scaling


class Part(NamedTuple):
    """The location, nominal, varying or scale predictors.

    Attributes:
        columns: Those of the design's that the part uses.
        suffixes: What tells apart the m coefficients that each column has.
        report: (m, m), from the solver's basis to the coefficients shown.
    """

    design: Design
    scaling: Scaling
    columns: list[int]
    suffixes: list[str]
    report: Tensor

    @classmethod
    def plain(cls, design: Design, scaling: Scaling) -> "Part":
        return cls(
            design, scaling, list(range(len(design.names))), [""], scaling.centre.new_ones(1, 1)
        )

    @property
    def names(self) -> list[str]:
        return [self.design.names[i] + suffix for i in self.columns for suffix in self.suffixes]

    @property
    def hierarchy(self) -> Hierarchy:
        """Its terms, with their columns counted among the part's own."""
        whole, place = self.design.hierarchy, {old: new for new, old in enumerate(self.columns)}
        terms = [
            term._replace(
                columns=[place[i] for i in term.columns],
                nonlinear=[place[i] for i in term.nonlinear],
            )
            for term in whole.terms
            if term.columns[0] in place
        ]
        return Hierarchy(terms, {term.name: whole.pieces[term.name] for term in terms})

    def whitened(self, X: Tensor) -> Tensor:
        return self.scaling.apply(X if X.shape[1] == len(self.columns) else X[:, self.columns])

    def to_coefficients(self, standardised: bool = False) -> Tensor:
        """The matrix that takes the solver's coefficients to those of the raw columns."""
        whiten = self.scaling.whiten * self.scaling.spread if standardised else self.scaling.whiten
        return whiten.T if len(self.report) == 1 else torch.kron(whiten.T.contiguous(), self.report)
