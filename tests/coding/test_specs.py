import pytest

from sgc.coding.specs import FAMILIES, describe, parse
from sgc.errors import InputError


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("workers", [2, 3, 10, 256])
def test_a_bare_name_is_valid_and_reads_back(family, workers):
    spec = parse(family, workers=workers, models=2)
    assert parse(describe(spec, workers), workers=workers, models=2) == spec


def test_bare_names_are_the_papers_choices_at_its_size():
    chosen = [describe(parse(name, workers=256, models=4), 256) for name in ("gc", "sr-sgc", "m-sgc")]
    assert chosen == ["gc:s=15", "sr-sgc:B=2,W=3,lambda=23", "m-sgc:B=1,W=2,lambda=27"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gc:s=8", "s must be from 0 to 7"),
        ("m-sgc:B=2,W=2", "0 < B < W"),
        ("m-sgc:lambda=9", "lambda must be from 0 to 8"),
        ("sr-sgc:B=2,W=4", "B must divide W - 1"),
        ("m-sgc:B=3,W=4", "at least 6 models"),
        ("msgc", "did you mean 'm-sgc'"),
        ("m-sgc:lamda=2", "did you mean 'lambda'"),
        ("gc:s=1.5", "whole number"),
        ("hedged:copies=9", "copies must be from 1 to 8"),
        ("hedged:quantile=nan", "quantile must be above 0"),
    ],
)
def test_a_bad_scheme_is_named(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, workers=8, models=4)
