"""Predictions, intervals, tests and diagnostics, as functions of a fitted model."""
