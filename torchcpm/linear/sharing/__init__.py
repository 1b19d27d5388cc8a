"""Forms of a fit that hold no row, for files that others may see."""
