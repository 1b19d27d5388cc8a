"""The lasso and elastic net with the exact A, for tables with many columns."""
