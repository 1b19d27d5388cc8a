"""A file without rows answers as the fit does, or says that it cannot."""

import io
import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import torchcpm
from tests.linear.mixed_models import grouped
from tests.linear.wider_models import OPTIONS, study
from tests.support import close
from torchcpm import plots

FEW, MANY = study(), study(1400, levels=None)
TIED = MANY.assign(y=MANY["y"].round(2) + MANY["w"] / 200, id=MANY["id"] % 40)
CASES = {
    "plain": ("y ~ rcs(x, 3) + site", MANY, {"offset": "shift", "bounds": (1.5, None)}),
    "robust": (
        "y ~ x + z",
        MANY.assign(y=MANY["y"].round(3)),
        {"robust": True, "weights": "copies"},
    ),
    "robust and truncated": ("y ~ x + z", MANY, {"robust": True, "truncation": ("entry", "exit")}),
    "clusters": ("y ~ x + z", MANY, {"cluster": "id", "strata": "site"}),
    "jackknife": ("y ~ x + z", TIED, {"cluster": "id", "jackknife": True}),
    "intervals": ("Censored(low, high) ~ x + z", MANY, {"truncation": ("entry", "exit")}),
    "everything": ("y ~ x + z", FEW, {**OPTIONS, "cluster": "id"}),
    "mixed": ("y ~ x + z + (1 | id)", TIED.assign(y=TIED["y"] + TIED["id"] % 3 / 2), {}),
}
NEW = FEW[:3]
KEPT = {
    "coef_table": (),
    "anova": (),
    "effects": (),
    "typical_rows": (),
    "transformation": ([2.5, 3],),
    "cdf": (NEW, [2.5, 3]),
    "quantile": (NEW, [0.4, 0.7]),
    "trimmed_mean": (NEW, (2, 4)),
    "contrast": (NEW, NEW[:1], "exceedance", 3),
    "linear_predictor": (NEW,),
}
LOST = [
    "residuals",
    "compare_links",
    "parallel_slopes",
    "profile_intervals",
    "validate",
    "average",
    "design_matrix",
    "linear_predictor",
]


@pytest.fixture(scope="module", params=CASES)
def fit(request):
    formula, data, options = CASES[request.param]
    with warnings.catch_warnings(action="ignore"):
        return torchcpm.fit_formula(
            formula, data.set_axis([f"patient {i}" for i in data.index]), **options
        )


def reopened(fit, path, **options):
    fit.save(path / "shared", rows=False, **options)
    return pickle.loads(pickle.dumps(torchcpm.load(path / "shared")))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_predicts_with_the_same_intervals_and_refuses_the_rest(fit, tmp_path):
    bare = reopened(fit, tmp_path)
    for name, arguments in KEPT.items():
        found, expected = (pd.DataFrame(getattr(each, name)(*arguments)) for each in (bare, fit))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-7)
    close(*(each.average("cdf", 3, data=FEW).iloc[:, :5] for each in (bare, fit)))
    close(*(each.cdf(NEW, 3, simultaneous=True)["upper"] for each in (bare, fit)), 0.01)
    assert (bare.n, bare.aic, bare.n_censored) == (fit.n, fit.aic, fit.n_censored)
    assert set(bare.summary().splitlines()) <= set(fit.summary().splitlines())
    for ask in (
        *(getattr(bare, name) for name in LOST),
        lambda: bare.anova("lr"),
        lambda: plots.residual_qq(bare),
    ):
        with pytest.raises(ValueError, match="needs the rows"):
            ask()
    assert b"patient" not in (tmp_path / "shared").read_bytes()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_coarse_form_is_exact_at_its_own_levels(fit, tmp_path):
    coarse = reopened(fit, tmp_path, max_levels=12)
    table = coarse.transformation()
    for stratum, own in table.groupby("stratum") if "stratum" in table else [(None, table)]:
        expected = fit.transformation(own["y"], stratum=stratum)
        close(own[["estimate", "se"]], expected[["estimate", "se"]], 1e-6)
    assert 3 < len(table) <= 22
    close(coarse.se, fit.se)
    close(coarse.quantile(NEW)["estimate"], fit.quantile(NEW)["estimate"], 0.1)


def numbers_in(path):
    with zipfile.ZipFile(path) as archive:
        arrays = [np.load(io.BytesIO(archive.read(n))) for n in archive.namelist() if "npy" in n]
        return np.concatenate([each.ravel() for each in arrays]), archive.read(
            "content.json"
        ).decode()


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"cluster": "id"}])
def test_a_files_size_does_not_grow_with_the_rows_of_a_few_levels(options, tmp_path):
    for n in (900, 5000):
        torchcpm.fit_formula("y ~ x + z", study(n), **options).save(tmp_path / str(n), rows=False)
    assert len(numbers_in(tmp_path / "900")[0]) == len(numbers_in(tmp_path / "5000")[0]) < 100


def test_the_coarse_form_holds_no_rows_outcome_or_extreme(tmp_path):
    data = MANY.assign(y=np.exp(MANY["z"] / 3 + MANY["y"]))
    torchcpm.fit_formula("y ~ x + z", data).save(tmp_path / "fit", rows=False, max_levels=500)
    numbers, text = numbers_in(tmp_path / "fit")
    assert (
        not np.isin(numbers, data[["y", "x", "z"]]).any() and str(data["z"].max())[:8] not in text
    )
    edges = torchcpm.load(tmp_path / "fit").transformation()["y"]
    assert np.bincount(np.searchsorted(edges, data["y"])).min() >= 10


def test_no_groups_label_or_effect_is_kept(tmp_path):
    data = grouped().assign(id=lambda d: "record " + d["id"].astype(str))
    bare = reopened(torchcpm.fit_formula("y ~ x + (1 | id)", data), tmp_path)
    assert b"record" not in (tmp_path / "shared").read_bytes()
    for ask in (bare.group_effects, bare.variance_tests, lambda: bare.cdf(data, 2, random="group")):
        with pytest.raises(ValueError, match="needs the rows"):
            ask()


def test_a_level_of_another_stratum_is_warned_of(tmp_path):
    data = MANY.assign(y=MANY["y"] + (MANY["site"] == "b") / 7)
    coarse = reopened(torchcpm.fit_formula("y ~ x", data, strata="site"), tmp_path, max_levels=5)
    own, other = (set(coarse.transformation(stratum=site)["y"]) for site in "ab")
    with pytest.warns(UserWarning, match="levels of this stratum"):
        coarse.cdf({"x": 1, "site": "a"}, min(other - own))
