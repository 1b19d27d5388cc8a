"""A backbone and a head as one module, which frameworks can train and save."""

from torchcpm.models.model import CPMModel

__all__ = ["CPMModel"]
