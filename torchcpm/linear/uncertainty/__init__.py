"""Where a fit's errors come from: the information, a sandwich, a jackknife or a mixed model."""
