"""Lightning modules: any backbone with any head, and a ready-made model for tables."""

from torchcpm.lightning.data import TableDataModule
from torchcpm.lightning.module import CPMModule
from torchcpm.lightning.tabular import TabularCPM

__all__ = ["CPMModule", "TableDataModule", "TabularCPM"]
