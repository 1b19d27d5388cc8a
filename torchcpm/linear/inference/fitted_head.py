"""A fit's transformation as a head."""

from torchcpm.heads import CPMHead
from torchcpm.likelihood import Cutpoints
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference.probabilities import at_origin


def fitted_head(model: Model, stratum: object = None) -> CPMHead:
    if model.problem.shapes:
        raise ValueError(
            "With nominal or varying terms each row has its own cutpoints, so no one head holds "
            "the fit. Use cdf(), quantile() or transformation()."
        )
    if model.strata_labels is not None and stratum is None:
        raise ValueError("Each stratum has its own head. Use stratum_head(label).")
    curves = at_origin(model, stratum)[0][1]
    cutpoints = Cutpoints(curves.index(curves.every)[0], curves.gaps()[0, 1:-1])
    conditioning = "scale" if "scale" in model.parts else "shift"
    return CPMHead(curves.levels, cutpoints, model.link, conditioning, model.sample.labels).double()
