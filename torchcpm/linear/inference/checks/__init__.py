"""Tests of terms, checks of the model, and validation."""
