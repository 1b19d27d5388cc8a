"""The Gaussian copula: outcomes as boxes of normal scores, and the probabilities of those."""
