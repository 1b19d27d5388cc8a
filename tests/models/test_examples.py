"""The examples on pretrained models run, with tiny models and made-up files."""

import runpy

import numpy as np
import pytest
import transformers
from PIL import Image

from tests.support import ROOT
from tests.tiny_models import SIZES, bert

pytestmark = pytest.mark.slow


def main_of(name):
    return runpy.run_path(str(ROOT / "examples" / name))["main"]


def test_the_text_example_scores_and_reopens_its_model(tmp_path, capsys):
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "cat", "theory"]
    transformers.BertTokenizer({word: i for i, word in enumerate(words)}).save_pretrained(tmp_path)
    bert(kind=transformers.BertModel).save_pretrained(tmp_path)
    (rows := tmp_path / "rows.tsv").write_text("cat\t1\t2\ncat theory\t2\t2\ntheory\t4\t3\n" * 8)
    scores = main_of("graded_text.py")([rows] * 3, 1, str(tmp_path), tmp_path / "saved")
    assert scores["test_rps"] == pytest.approx(2 / 9, abs=0.01)
    assert "{1: 0.33, 2: 0.3" in capsys.readouterr().out


def test_the_image_example_learns_from_photographs(tmp_path):
    config = transformers.Dinov2Config(image_size=8, patch_size=4, initializer_range=1.0, **SIZES)
    transformers.Dinov2Model(config).save_pretrained(tmp_path)
    sizes = {"size": {"shortest_edge": 8}, "do_center_crop": False}
    transformers.BitImageProcessorPil(**sizes).save_pretrained(tmp_path)
    random, lines = np.random.default_rng(0), []
    for i, shade in enumerate(random.integers(256, size=80)):
        Image.new("L", (8, 8), int(shade)).save(tmp_path / f"{i + 1}_frontal.jpg")
        lines.append(f"{i % 3} {i % 2} {900 + i} 1 {1e5 * np.exp(shade / 99):.0f}")
    (tmp_path / "HousesInfo.txt").write_text("\n".join(lines))
    scores = main_of("house_photos.py")(tmp_path, str(tmp_path))
    assert scores["with photographs"] < scores["table alone"]
