"""From checked rows to a fitted model, on one process or several."""

# Its first release defined this class here, and pickles name that place.
from torchcpm.linear.estimation.cautions import ConvergenceWarning as ConvergenceWarning
