"""Release 9a2c39d wrote the folders in `9a2c39d/`. Never write them again.

Today's rules would split or scale each of them differently, or refuse its time.
That release extended a copy of each run, and `expected.safetensors` holds the weights that it reached.
The only later change was to make the paths in the JSON files relative.
"""

import shutil
from pathlib import Path

import pytest
from safetensors.torch import load_file

import sgc
from tests.support.training import assert_same_weights, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")


@pytest.mark.parametrize("name", ["groups", "times", "arrays"])
def test_a_run_goes_on_with_the_split_and_the_scaling_that_it_began_with(name):
    shutil.copytree(Path(__file__).with_name("9a2c39d"), ".", dirs_exist_ok=True)
    models = weights_of(sgc.resume(name, steps=8, quiet=True))
    found = {f"{name}/{index}/{key}": each for index, weights in enumerate(models) for key, each in weights.items()}
    expected = {key: each for key, each in load_file("expected.safetensors").items() if key.startswith(name)}
    assert_same_weights(found, expected, 1e-3)
