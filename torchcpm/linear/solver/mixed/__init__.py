"""Maximise the likelihood of a model with random effects."""
