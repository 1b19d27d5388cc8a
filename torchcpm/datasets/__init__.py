"""The example data that ship with the package."""

from pathlib import Path

import pandas as pd

NHANES_PATH = Path(__file__).with_name("nhanes.csv")
_METALS_PATH = NHANES_PATH.with_name("nhanes_metals.csv")


def load_nhanes(metals: bool = False) -> pd.DataFrame:
    """Blood mercury in 7,513 participants of NHANES 2017-2018: a DataFrame of shape (7513, 6).

    Columns: ``mercury`` (total, micrograms a litre), ``age`` (years; 80 means 80 or more),
    ``sex``, ``ethnicity``, ``income_ratio`` (family income over the poverty line; 5 means 5 or
    more) and ``bmi``. The last two have missing values. The 1,984 results under the detection
    limit of 0.28 are recorded as 0.20, so fit with ``bounds=(0.2, None)``.

    With ``metals=True`` it also has, from the same blood samples, ``lead`` (micrograms a
    decilitre; missing for children under 6) and ``cadmium`` (micrograms a litre). Results under
    their detection limits are recorded as 0.05 for lead, and 0.07 for cadmium.

    Source: the National Health and Nutrition Examination Survey of the US National Center for
    Health Statistics (public domain), as compiled in the ``nhanes`` Python package. The survey's
    weights and design are left out, so results do not describe the US population.

    Example:
        >>> int((torchcpm.load_nhanes()["mercury"] == 0.2).sum())
        1984
        >>> torchcpm.load_nhanes(metals=True).columns[-2:].tolist()
        ['lead', 'cadmium']
    """
    data = pd.read_csv(NHANES_PATH)
    return data.join(pd.read_csv(_METALS_PATH)) if metals else data
