import torch
from hypothesis import given
from hypothesis import strategies as st

from torchcpm.outcomes.sorting import stable_order


@given(st.lists(st.integers(-40, 40), min_size=1, max_size=200), st.booleans())
def test_ties_keep_their_order(values, as_floats):
    tensor = torch.tensor(values) / 7 if as_floats else torch.tensor(values)
    assert stable_order(tensor).tolist() == sorted(range(len(values)), key=values.__getitem__)
