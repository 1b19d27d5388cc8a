"""From a user's table or matrix to the columns of X, at the fit and again at prediction."""

from torchcpm.linear.design.columns import ColumnDesign, Term
from torchcpm.linear.design.formula import FormulaDesign

Design = ColumnDesign | FormulaDesign

__all__ = ["ColumnDesign", "Design", "FormulaDesign", "Term"]
