"""The state of a finished fit: how it is built, and its covariance."""
