"""The parts of a model that have coefficients: location, scale, nominal, varying and random."""
