"""Fits to several imputed data sets, combined by Rubin's rules."""

from torchcpm.linear.pooling.coefficients import pool

__all__ = ["pool"]
