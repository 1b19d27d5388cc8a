"""Everything that a linear fit refuses to combine, in one table.

The code asks it, the contract test holds every fit to it, and the manual prints it.
"""

from collections.abc import Collection
from typing import NamedTuple

from torchcpm.inputs.messages import listed


class Refusal(NamedTuple):
    """Each of ``subjects``, an option or a question, is refused with any of ``features``.

    The message is the subject and then ``reason``, in which {} is the features that were met.
    """

    subjects: tuple[str, ...]
    features: tuple[str, ...]
    reason: str


LR_TEST = "A likelihood-ratio test"
PROFILE = "A profile interval"
MEAN = "A mean"
OWN_AVERAGE = "An average over the fit's own rows"
OWN_DESIGN = "The fit's own design"
GROUP_EFFECTS = "A group's own effect"
COARSE_FILE = "A coarser file"

REFUSALS = (
    Refusal(
        ("cluster=", "robust=True", "survey=", "truncation=", "solver='lbfgs'"),
        ("random effects",),
        "does not work with random effects. Leave it out; or drop them, and pass the groups as "
        "cluster= for errors that allow for them.",
    ),
    Refusal(
        ("distributed=True",),
        (
            *("solver='lbfgs'", "robust", "cluster", "jackknife", "ridge", "max_levels"),
            *("scale", "nominal", "varying", "strata", "truncation", "groups", "quadrature"),
            "survey",
        ),
        "does not work with {}. Leave it out, or fit on one process.",
    ),
    Refusal(
        (
            *(LR_TEST, PROFILE, GROUP_EFFECTS, COARSE_FILE),
            *("residuals()", "compare_links()", "parallel_slopes()", "validate()"),
        ),
        ("no rows",),
        "needs the rows that were fitted, and this fit was saved without them or made across "
        "processes. Use the fit that has them.",
    ),
    Refusal(
        (OWN_AVERAGE, OWN_DESIGN),
        ("no rows",),
        "needs the rows that were fitted, and this fit was saved without them or made across "
        "processes. Pass other rows, as data= or new=.",
    ),
    Refusal(
        (LR_TEST, PROFILE),
        ("robust errors",),
        "is invalid under robust, cluster or survey covariance, which does not trust the "
        "likelihood. Use Wald tests and intervals: anova() and coef_table().",
    ),
    Refusal(
        (LR_TEST, PROFILE, "parallel_slopes()"),
        ("ridge",),
        "is invalid under a ridge penalty. Fit with no ridge, or use Wald tests.",
    ),
    Refusal(
        (LR_TEST, PROFILE, "parallel_slopes()", "validate()", "validate(data=)"),
        ("no finite maximum",),
        "needs a converged fit. Remove the cause that the fit warned of.",
    ),
    Refusal(
        ("parallel_slopes()",),
        ("random effects",),
        "does not work with random effects. Add scale= or varying= and use lr_test(); or test the "
        "fit that has the groups as cluster=.",
    ),
    Refusal(
        ("validate()", "validate(data=)"),
        ("truncation",),
        "does not work with truncation, under which only rows that share a risk set can be "
        "compared. Score held-out rows with torchcpm.metrics instead.",
    ),
    Refusal(
        ("residuals()", "validate()"),
        ("pooled fits",),
        "belongs to one imputation's rows, so it is not pooled. Ask each of the pooled .fits.",
    ),
    Refusal(
        ("jackknife=True",),
        ("survey",),
        "does not work with a survey, whose design gives the errors. Leave it out, or pass the "
        "jackknife's weights as Survey(replicates=...).",
    ),
    Refusal(
        ("validate()",),
        ("survey",),
        "does not work with a survey, since its bootstrap would ignore the design. Fit some of the "
        "strata as the domain, and pass the others' rows as validate(data=).",
    ),
    Refusal(
        ("head", "stratum_head()"),
        ("nominal", "varying"),
        "is refused: with {} terms each row has its own cutpoints, so no one head holds the fit. "
        "Use distribution(), cdf() or transformation().",
    ),
    Refusal(
        ("head",),
        ("strata",),
        "is refused: each stratum has its own head. Use stratum_head(label).",
    ),
    Refusal(
        ("MarkovChain",),
        ("random effects",),
        "does not work with random effects: they last from visit to visit, so the previous state "
        "is not all that the next depends on. Drop them, and pass the groups as cluster=.",
    ),
    Refusal(
        ("MarkovChain",),
        ("bins",),
        "does not work with bins, since a bin is no value that the previous state can take. Group "
        "the outcome and the previous state yourself, and fit and save without max_levels.",
    ),
    Refusal(
        (MEAN,),
        ("categories",),
        "is refused: the outcome is ordered categories, which have no mean. Use cdf() or "
        "quantile(), or fit numeric scores.",
    ),
)


def why_refused(subject: str, features: Collection[str]) -> str | None:
    for refusal in REFUSALS:
        met = [each for each in refusal.features if each in features]
        if met and subject in refusal.subjects:
            return f"{subject} {refusal.reason.format(listed(met))}"
    return None


def require_allowed(subject: str, features: Collection[str]) -> None:
    if message := why_refused(subject, features):
        raise ValueError(message)
