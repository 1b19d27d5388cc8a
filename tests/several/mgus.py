"""The complete rows of mgus2, and what R makes of them."""

import json

import pandas as pd

from tests.support import REFERENCE, ROOT

MGUS = pd.read_csv(ROOT / "examples/mgus2.csv").dropna()
R = json.loads((REFERENCE / "competing-risks.json").read_text())
