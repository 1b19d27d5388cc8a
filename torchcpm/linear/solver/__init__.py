"""Maximise a linear model's likelihood. A new solver goes in ``maximise.SOLVERS``."""
