"""From a user's table or matrix to the columns of X, at the fit and again at prediction."""

from torchcpm.linear.design.columns import ColumnDesign
from torchcpm.linear.design.formula import FormulaDesign
from torchcpm.linear.design.terms import Term

Design = ColumnDesign | FormulaDesign

__all__ = ["ColumnDesign", "Design", "FormulaDesign", "Term"]
