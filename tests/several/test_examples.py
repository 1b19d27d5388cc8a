"""The examples run on their real data."""

import runpy

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


def test_a_joint_head_beats_independent_ones_on_the_metals():
    main = runpy.run_path(str(ROOT / "examples/metals.py"))["main"]
    losses = main(epochs=1)["held-out NLL"]
    assert losses["joint head"] < losses["independent heads"]


def test_predictors_improve_the_incidence_of_death(tmp_path):
    main = runpy.run_path(str(ROOT / "examples/competing_risks.py"))["main"]
    scores = main(steps=30, picture=tmp_path / "a.png").iloc[0]
    assert scores["network"] < 0.8 * scores["no predictors"] and (tmp_path / "a.png").exists()
