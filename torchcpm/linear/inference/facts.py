"""What a summary says of the rows and of the fit as a whole."""

from torchcpm.inputs.messages import listed
from torchcpm.linear.fitted.faults import thin_columns, thin_strata
from torchcpm.linear.fitted.model import Model
from torchcpm.linear.inference import queries
from torchcpm.linear.inference.hypotheses import everything, lr_statistic, wald_statistic
from torchcpm.linear.intervals import joint_p

FEW_LEVELS = 12


def censored_counts(model: Model) -> dict[str, int]:
    if model.digest is not None:
        return dict(model.digest.censored)
    marks = model.sample.censoring
    kinds = {"left": 1, "right": 2, "interval": 3}
    return {k: 0 if marks is None else int((marks == v).sum()) for k, v in kinds.items()}


def aic(model: Model) -> float:
    return 2 * (model.parameter_count - model.solution.loglik)


def facts_of(model: Model) -> dict[str, str]:
    if model.digest is not None and model.digest.facts is not None:
        return model.digest.facts
    has_rows = model.digest is None
    problem, solution, counts = model.problem, model.solution, censored_counts(model)
    rows = f"{model.rows:,}"
    if problem.weights is not None:
        rows += f", total weight {(model.digest or problem).total_weight:,.10g}"
    if model.sample.dropped:
        rows += f" ({model.sample.dropped:,} dropped for missing values)"
    gaps = sorted(model.sample.gaps.items(), key=lambda pair: -pair[1])
    levels = f"{len(model.levels):,}"
    if model.sample.labels is not None and len(model.levels) <= FEW_LEVELS:
        levels += f" ({' < '.join(map(str, queries.shown(model, model.levels.values)))})"
    sides = [
        f"{counts[side]:,} {side}" + ("" if bound is None else f" ({sign} {_value(model, bound)})")
        for side, sign, bound in zip(
            ("left", "right"), ("<=", ">="), model.levels.bounds, strict=True
        )
    ]
    if counts["interval"]:
        sides.append(f"{counts['interval']:,} in intervals")
    facts = {
        "Rows": rows,
        "Missing": ", ".join(f"{name}: {count:,}" for name, count in gaps),
        "Levels": levels,
        "Counts": _counts(model)
        if has_rows and len(model.levels.values.unique()) <= FEW_LEVELS
        else "",
        "Events": f"{model.rows - counts['right']:,}"
        if counts["right"] and not counts["left"]
        else "",
        "Censored": ", ".join(sides),
        "Link": model.link.name,
        "Log-likelihood": f"{solution.loglik:.3f}",
        "AIC": f"{aic(model):.3f}",
    }
    facts = {name: text for name, text in facts.items() if text} | _design_facts(model)
    p = len(model.names)
    if p and solution.converged:
        wald = model.robust or model.ridge or not has_rows
        chi2 = (wald_statistic if wald else lr_statistic)(model, everything(model))
        name = "Wald test" if wald else "Likelihood ratio"
        facts[name] = f"chi2 {chi2:.2f} on {p} df, p {p_value(joint_p(chi2, p, model.df))}"
    if model.robust:
        count = model.cluster_count
        facts["Covariance"] = "robust" if count is None else f"cluster-robust, {count:,} clusters"
    if model.jackknife is not None:
        facts["Covariance"] = (
            f"jackknife over {model.df + 1:,.0f} clusters; t on {model.df:,.0f} df"
        )
    if problem.weights is not None and has_rows:
        facts["Weights"] = _weights_read_as(model)
    if thin := thin_columns(model):
        facts["UNRELIABLE"] = f"too few units inform {listed(thin)}"
    if strata := thin_strata(model):
        facts["Predictions"] = f"UNRELIABLE errors in {listed(strata, 4)}: too few clusters"
    if redundant := getattr(model.design, "redundant", None):
        facts["Left out"] = f"{listed(redundant)}, which the other columns determine"
    if model.ridge:
        facts["Ridge"] = f"{model.ridge:g}"
    if not solution.converged:
        facts["NOT CONVERGED"] = "no finite maximum was reached, so there are no standard errors"
    return facts


def _design_facts(model: Model) -> dict[str, str]:
    facts, strata = {}, model.strata
    if model.groupings:
        facts["Groups"] = ", ".join(f"{len(g.labels[0]):,} by {g.name}" for g in model.groupings)
        nodes = model.solution.nodes
        facts["Integration"] = (
            "Laplace's approximation, which is biased in small groups"
            if nodes == 1
            else f"adaptive Gauss-Hermite quadrature, {nodes} nodes"
        ) + ("" if model.solution.settled else ", which were NOT ENOUGH")
    if model.bin_means is not None:
        facts["Binned"] = "by quantile; a level stands for the outcomes up to it"
    if strata is not None and strata.labels is not None:
        lone = int((model.problem.segments.edges.diff()[strata.main] < 2).sum())
        facts["Strata"] = f"{len(strata.labels):,} by {strata.column}"
        facts["Strata"] += f" ({lone:,} with a single level, which add nothing)" if lone else ""
    if strata is not None and model.problem.window is not None:
        below, above = model.problem.open_ends(*model.problem.window)
        facts["Truncated"] = (
            f"{int((~below).sum()):,} on the left, {int((~above).sum()):,} on the right"
        )
        if strata.until.isfinite().any():
            facts["Truncated"] += f"; a risk set empties at {float(strata.until.min()):.6g}"
    return facts


def _counts(model: Model) -> str:
    """The rows known to lie at each of a few levels."""
    problem, (values, place) = model.problem, model.levels.values.unique(return_inverse=True)
    known = problem.first == problem.last
    if model.sample.censoring is not None and model.levels.bounds == (None, None):
        known = model.sample.censoring == 0
    totals = problem.Z.new_zeros(len(values)).index_add_(
        0, place[problem.first], problem.copies * known
    )
    pairs = zip(values.tolist(), totals.tolist(), strict=True)
    return ", ".join(f"{_value(model, value)}: {count:,.0f}" for value, count in pairs)


def _weights_read_as(model: Model) -> str:
    if model.problem.counts_rows:
        if model.cluster_count is not None:
            return "frequencies within a cluster; their scale does not change the errors"
        remedy = "; if they are sampling weights, pass the row number as cluster=" * model.robust
        return f"frequencies: a row counts that many times{remedy}"
    if model.robust:
        unit = "row" if model.cluster_count is None else "cluster"
        return f"sampling weights: each {unit} is one unit, whatever their scale"
    return "frequencies, although not whole; for sampling weights pass robust=True"


def p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else f"{p:.4f}"


def _value(model: Model, value: float) -> str:
    labels = model.sample.labels
    return f"{value:g}" if labels is None else str(labels[int(value)])
