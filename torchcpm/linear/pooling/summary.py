"""The text that describes pooled fits."""

from collections.abc import Sequence

from torchcpm.linear.inference import summary as single
from torchcpm.linear.intervals import p_text
from torchcpm.linear.pooling.coefficients import anova, coefficient_table
from torchcpm.linear.result import Fit

_NOT_POOLED = ("Log-likelihood", "AIC", "Likelihood ratio", "Wald test")


def summary(fits: Sequence[Fit], level: float) -> single.Summary:
    model = fits[0]._model
    blocks: list[single.Block] = [single.title_of(model), "", _facts(fits)]
    if len(model.beta):
        table = coefficient_table(fits, level, "location")
        blocks += ["", *single.location_blocks(model, table, level)]
        blocks += ["missing is the share of the variance that is due to the imputed values."]
    for part in model.parts.each[1:]:
        table = coefficient_table(fits, level, part.name)
        blocks += ["", part.heading, single.as_text(table, level, model.df)]
    return single.Summary.of(blocks)


def _facts(fits: Sequence[Fit]) -> dict[str, str]:
    models = [fit._model for fit in fits]
    each = [single.facts_of(model) for model in models]
    facts = {"Imputations": f"{len(fits):,}, pooled by Rubin's rules"}
    for name in dict.fromkeys(name for own in each for name in own if name not in _NOT_POOLED):
        number, text = next((i, own[name]) for i, own in enumerate(each) if name in own)
        is_shared = all(own.get(name) == text for own in each)
        facts[name] = text if is_shared else f"{text} (in fits[{number}])"
    if models[0].parts.names:
        test = anova(models, ["TOTAL"]).loc["TOTAL"]
        facts["Wald test"] = (
            f"F {test['F']:.2f} on {test['df']:.0f} and {test['denominator df']:,.0f} df, "
            f"p {p_text(test['p'])}"
        )
    return facts
