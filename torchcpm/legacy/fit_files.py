"""Versions 1 to 3 of a saved linear fit, rewritten as the records of ``linear.storage``.

Those versions saved each class's own attributes. Only plain data goes in, and only that comes out.
"""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

RECORD = "__kind__"
Content = dict[str, Any]


def migrated(old: Content) -> Content:
    maximum = _record("maximum", problem=_problem(old["candidates"]), solution=_solution(old))
    model = _record(
        "model",
        maximum=maximum,
        parts=_record("parts", parts=_parts(old)),
        baselines=_baselines(old),
        uncertainty=_uncertainty(old),
        sample=_sample(old["sample"]),
        solver=old["solver"],
        ridge=old["ridge"],
        link=old["candidates"].get("link"),
    )
    if not (digest := old.get("digest")):
        return model
    summary = _record(
        "sample summary",
        rows=digest["rows"],
        total_weight=digest["total_weight"],
        parameter_count=digest["parameter_count"],
        censored_counts=digest["censored"],
        heavy_ties=digest["coarse"],
        predictor_summaries=digest["summaries"],
        typical_offset=None,
        facts=digest["facts"],
    )
    return model | _record("model without rows", summary=summary)


def _record(record: str, /, **fields: Any) -> Content:
    return {RECORD: record, **fields}


def _listed(record: str, names: str, values: Any) -> Content:
    """A record that was saved as a bare list."""
    return _record(record, **dict(zip(names.split(), values, strict=True)))


def _label(label: Any) -> Any:
    """A file held a tuple as a list."""
    return tuple(label) if isinstance(label, list) else label


def _problem(old: Content) -> Content:
    random = old.get("random")
    if random:
        factors = (_listed("factor", "codes groups columns entries", each) for each in random[0])
        random = _record("random effects", factors=tuple(factors), nodes=random[1])
    later = {"edges": None, "U": None, "settled": False}
    return _record("problem", **later | old) | {
        "shapes": tuple(_listed("shape", "columns basis", each) for each in old.get("shapes", ())),
        "window": tuple(old["window"]) if old.get("window") else None,
        "random": random or None,
    }


def _solution(old: Content) -> Content:
    gamma, *cutpoints = old["solution"]["point"]
    point = _record("point", gamma=gamma, cutpoints=_listed("cutpoints", "values gaps", cutpoints))
    later = {"nodes": 0, "settled": True, "cross": None}
    return _record("solution", **later | old["solution"]) | {"point": point}


def _sample(old: Content) -> Content:
    later: Content = {"table": None, "strata": None, "columns": {}, "gaps": {}, "reading": {}}
    index = old["index"]
    index = [_label(each) for each in index] if isinstance(index, list) else index
    return _record("sample", **later | old) | {"index": index}


def _design(old: Content | None) -> Content | None:
    if old is None or "formula" not in old:
        return old and _record("matrix design", **old)
    redundant = old.get("redundant", {}).items()
    return _record("formula design", **{"pooled": []} | old) | {
        "formula": _listed("formula", "text outcome terms", old["formula"]),
        "terms": [_listed("term", "name factors columns nonlinear", each) for each in old["terms"]],
        "redundant": {
            k: _listed("redundant column", "weights constant size", v) for k, v in redundant
        },
    }


def _parts(old: Content) -> tuple[Content, ...]:
    start = len(old["design"]["names"])
    location = _record(
        "location",
        start=0,
        design=_design(old["design"]),
        scaling=_record("scaling", **old["scaling"]),
        columns=list(range(start)),
        suffixes=[""],
        to_reported=old["scaling"]["centre"].new_ones(1, 1),
    )
    parts, problem = [location], old["candidates"]
    for number, (name, saved) in enumerate(old.get("further", {}).items()):
        design, scaling, columns, suffixes, to_reported = saved
        part = _record(
            name,
            start=start,
            design=_design(design),
            scaling=_listed("scaling", "centre spread whiten offset_centre", scaling),
            columns=columns,
            suffixes=suffixes,
            to_reported=to_reported,
        )
        shape = {} if name == "scale" else {"basis": problem["shapes"][number][1], "number": number}
        parts.append(part | shape)
        start += len(columns) * len(suffixes)
    if old.get("groupings"):
        factors, nodes = problem["random"]
        groupings = (
            _record(
                "grouping",
                columns=columns,
                labels=labels,
                terms=[(intercept, _design(design)) for intercept, design in terms],
                whiten=whiten,
                entries=factor[3],
            )
            for (columns, labels, terms, whiten), factor in zip(
                old["groupings"], factors, strict=True
            )
        )
        parts.append(_record("random", start=start, groupings=tuple(groupings), nodes=nodes))
    return tuple(parts)


def _baselines(old: Content) -> Content:
    digest, strata = old.get("digest") or {}, _strata(old)
    labelled = old.get("strata") and old["strata"]["labels"] is not None
    coarse = "Saved" in (digest.get("facts") or {})
    bins = None if old.get("bin_means") is None else _bins(old, strata, coarse)
    return _record(
        "baselines",
        levels=_record("levels", **old["levels"]) | {"bounds": tuple(old["levels"]["bounds"])},
        strata=strata,
        column=old["strata"]["column"] if labelled else None,
        categories=old["sample"]["labels"],
        starts=old["starts"] if bins is None else None,
        bins=bins,
        merged_means=digest.get("level_means"),
        truncated=bool(old["candidates"].get("window")),
        coarse=coarse,
    )


def _segment_edges(old: Content) -> list[int]:
    """Among the levels that have mass."""
    edges, kept = old["candidates"].get("edges"), old["solution"]["kept"]
    if edges is None:
        return [0, len(old["levels"]["values"])]
    return list((edges if kept is None else pad(kept.cumsum(0), (1, 0))[edges]).tolist())


def _strata(old: Content) -> tuple[Content, ...]:
    edges, strata, levels = _segment_edges(old), old.get("strata"), old["levels"]
    if not strata:
        rows = old["digest"]["rows"] if old.get("digest") else len(old["sample"]["order"])
        lines = [(0, (levels["open_below"], levels["open_above"]), math.inf, rows)]
    else:
        columns = (strata[name].tolist() for name in ("main", "open", "until", "counts"))
        lines = list(zip(*columns, strict=True))
    labels = (strata and strata["labels"]) or [None]
    return tuple(
        _record(
            "stratum",
            label=_label(label),
            first=edges[main],
            stop=edges[main + 1],
            open_below=below,
            open_above=above,
            until=until,
            rows=rows,
        )
        for label, (main, (below, above), until, rows) in zip(labels, lines, strict=True)
    )


def _bins(old: Content, strata: tuple[Content, ...], coarse: bool) -> Content:
    """Only the bins' means were saved, so the outer end of an end bin may not be known."""
    values, means = old["levels"]["values"].double(), old["bin_means"].double()
    categories = old["sample"]["labels"]
    least, greatest = (0, len(categories) - 1) if categories else (-math.inf, math.inf)
    lows = pad(values[:-1], (1, 0))
    lows[[first for first, _ in pairwise(_segment_edges(old))]] = least
    highs = values.clone()
    if not coarse or "Binned" in old["digest"]["facts"]:
        # The top bin of max_levels stood at a typical value.
        tops = [each["stop"] - 1 for each in strata if not each["open_above"]]
        highs[tops] = highs[tops].masked_fill(highs[tops] == values.max(), greatest)
    tied: Tensor = torch.isclose(means, values, 1e-9, 0)
    if old["starts"] is not None:
        tied &= old["starts"] == old["levels"]["values"]
    lows, highs = values.where(tied, lows), values.where(tied, highs)
    return _record("bins", lows=lows, highs=highs, means=means.clamp(lows, highs))


def _uncertainty(old: Content) -> Content:
    clusters = old["sample"]["clusters"]
    if digest := old.get("digest"):
        return _record(
            "stored uncertainty",
            joint=_covariance(digest["covariance"], old),
            bands=_covariance(digest["band_covariance"], old),
            df=digest["df"],
            clusters=digest["cluster_count"],
            robust=old["robust"],
        )
    if old.get("jackknife"):
        deviations = _listed("deviations", "gamma cutpoints", old["jackknife"])
        return _record("jackknife", clusters=clusters, deviations=deviations)
    if old.get("groupings"):
        return _record("mixed")
    return _record("robust", clusters=clusters) if old["robust"] else _record("model-based")


def _covariance(stored: Content | None, old: Content) -> Content | None:
    if stored is None or "deviations" in stored:
        return stored and _listed("deviations", "gamma cutpoints", stored["deviations"])
    excess, coupling, bridges, firm, drift, inverse_schur = stored["curvature"]
    system = _record(
        "cutpoint system",
        excess=excess,
        coupling=coupling,
        bridges=bridges and _listed("bridges", "low high coupling along_gaps", bridges),
        firm=firm and tuple(firm),
    )
    information = _record("information", system=system, drift=drift, inverse_schur=inverse_schur)
    if "mixed" in stored:
        mixed = _listed("mixed covariance", "with_gamma gains modes shares", stored["mixed"])
        return mixed | {"information": information}
    if "scores" in stored:
        return _record("sandwich", information=information, scores=_scores(stored["scores"], old))
    return _record("inverse information", information=information)


def _scores(stored: list[Any], old: Content) -> Content:
    clusters, gamma, cells, pulls = stored
    bare = {name: old["candidates"][name] for name in ("cells", "edges")}
    bare |= {"Z": pulls[:0], "weights": None, "offset": None, "penalty": None}
    each = (
        _record("pulls", rows=_problem(bare | {"first": first, "last": last}), low=low, high=high)
        for (first, last), (low, high) in zip(cells.split(2), pulls.split(2), strict=True)
    )
    units = _record("units", clusters=clusters, size=gamma.shape[1])
    return _record("scores", units=units, gamma=gamma, pulls=tuple(each))
