"""A fit of each state on the one before it, followed over time as a Markov chain."""
