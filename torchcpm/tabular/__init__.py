"""The model for tables: its encoding, network and training."""
