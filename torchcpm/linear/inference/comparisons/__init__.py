"""Differences between rows, and averages over a population."""
