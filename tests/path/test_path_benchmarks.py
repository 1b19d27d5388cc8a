import runpy

from tests.support import ROOT


def test_the_benchmarks_own_sides_run_at_a_small_size():
    speed, accuracy = (
        runpy.run_path(str(ROOT / f"benchmarks/path_{name}.py")) for name in ("speed", "accuracy")
    )
    X, y = speed["simulate"](30, 10)
    assert speed["time_torchcpm"](X, y, 0.9, "logit")[1] > 0
    certain = accuracy["Prediction"](y + 2, (y + 2)[None].repeat(199, 0))
    assert {round(each, 9) for each in accuracy["errors"](certain, y).values()} == {2}
