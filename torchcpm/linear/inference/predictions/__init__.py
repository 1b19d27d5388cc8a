"""What a fit predicts for new rows: probabilities, quantiles, means and whole distributions."""
