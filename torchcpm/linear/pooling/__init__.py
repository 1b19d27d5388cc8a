"""Fits to several imputed data sets, combined by Rubin's rules."""

from torchcpm.linear.pooling.coefficients import pool
from torchcpm.linear.pooling.result import PooledFit

__all__ = ["PooledFit", "pool"]
