"""The private parts of other libraries that nothing public replaces.

A failure here names the part that changed, and the file that leans on it.
"""

import argparse
import inspect

import lightning.pytorch.core.saving
import pandas as pd
import torch
from formulaic import Formula, ModelSpec
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval
from torch.utils.data import default_collate

import torchcpm
from torchcpm.backend import is_traced


def test_formulaic_takes_a_factors_categories_from_encoder_state():
    state = {"C(k)": (Factor.Kind.CATEGORICAL, {"categories": [3, 1, 2]})}
    spec = ModelSpec.from_spec("C(k)", encoder_state=state)
    names = spec.get_model_matrix(pd.DataFrame({"k": [1]})).model_spec.column_names
    assert names[1:] == ("C(k)[T.1]", "C(k)[T.2]"), "see linear/design/formula.py"


def test_formulaic_keys_a_transforms_state_by_its_spelling():
    state = {}
    stateful_eval("center(x)", {**TRANSFORMS, "x": pd.Series([1.0, 3.0])}, None, state, None)
    assert state["center(x)"]["center"] == 2, "saved fits hold this; see design/expressions.py"


def test_formulaic_marks_categories_in_metadata():
    values = TRANSFORMS["C"](pd.Series([1, 2]))
    assert values.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL, "see design/formula.py"
    assert isinstance(values.__wrapped__, pd.Series), "see design/formula.py"


def test_formulaic_expands_a_dot_from_its_context():
    formula = Formula.from_spec("y ~ .", context={"__formulaic_variables_available__": ["y", "a"]})
    assert [str(term) for term in formula.rhs] == ["1", "a"], "see linear/design/parsing.py"


def test_torch_collates_through_its_map_of_types():
    batch = default_collate(list(torchcpm.Censored([0.0, 1.0], [2.0, 3.0])))
    assert isinstance(batch, torchcpm.Censored), "see outcomes/censored.py"


def test_torch_casts_and_loads_through_the_methods_that_a_head_overrides():
    seen = []

    class Probe(torch.nn.Module):
        def _apply(self, fn, recurse=True):
            seen.append("cast")

        def _load_from_state_dict(self, state_dict, prefix, *arguments):
            seen.append(prefix)

        def _save_to_state_dict(self, *arguments):
            seen.append("save")

    model = torch.nn.Sequential(Probe()).half()
    model.load_state_dict(model.state_dict())
    assert seen == ["cast", "save", "0."], "see heads/constants.py"


def test_torch_tells_when_a_function_transform_is_active():
    def probe(x):
        assert is_traced(), "see backend.py"
        return x

    torch.func.grad(probe)(torch.zeros(()))
    assert not is_traced()


def test_lightning_imports_what_this_option_names():
    source = inspect.getsource(lightning.pytorch.core.saving)
    assert '"_instantiator"' in source, "see lightning/tabular.py"


def test_argparse_finds_negative_numbers_by_this_pattern():
    assert argparse.ArgumentParser()._negative_number_matcher.match("-1"), "see cli/options.py"
