from pathlib import Path

import pytest

import sgc
from tests.support.project import TRACES, needs_traces

SWEEP = {"scheme": "solo", "models": 256, "workers": 256, "jobs": 512_000, "batch_size": 128}


@needs_traces
def test_a_wide_sweep_takes_little_more_than_its_computing():
    fast, slow = (sgc.simulate(trace=TRACES / "cnn-canada.csv", bandwidth=link, **SWEEP) for link in (None, 100))
    assert 2000 * 128 * 0.00055 < fast.seconds <= 165
    assert fast.seconds + 0.9 * 256 * 269_998 * 12 * 8 / 100e6 < slow.seconds <= 240
    assert 256 * 140.8 * 2 * 0.0000166667 < slow.cost_usd <= 1.45


def test_a_segment_pays_for_the_store_at_the_rate_that_the_fleet_shares():
    def seconds_for_a_gigabyte(models):
        shared = {"scheme": "solo", "workers": 256, "models": models, "jobs": models, "batch_size": 1}
        return sgc.simulate(parameters=10**9 // 12, **shared).invocation_seconds / models

    assert seconds_for_a_gigabyte(32) == pytest.approx(0.75 + 1e9 / 80e6, rel=0.03)
    assert seconds_for_a_gigabyte(256) == pytest.approx(0.75 + 256e9 / 5.5e9, rel=0.03)


def test_tune_ranks_solo_unless_it_is_ruled_out():
    shared = {"workers": 6, "jobs": 60}
    ranked = sgc.tune(**shared)
    assert ranked.candidates[0].scheme == "solo"
    assert ranked.candidates[0].cost_usd == sgc.simulate(scheme="solo", **shared).cost_usd
    assert sgc.tune(solo=False, **shared).candidates == ranked.candidates[1:]
    assert all(each.scheme != "solo" for each in sgc.tune(close="paper", **shared).candidates)
    assert sgc.tune(batch_size=16_384, models=1, **shared).candidates[0].scheme != "solo"


def test_auto_picks_solo_for_light_steps_but_never_with_the_papers_rule():
    shared = {"scheme": "auto", "jobs": 100, "batch_size": 32}
    assert (sgc.simulate(**shared).scheme, sgc.simulate(**shared).jobs) == ("solo", 100)
    assert sgc.simulate(close="paper", **shared).scheme != "solo"


def test_a_model_is_priced_by_its_own_cost_and_size():
    Path("slow.py").write_text(
        "import time, torch\n"
        "def make():\n"
        "    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(784, 10))\n"
        "    model.register_forward_hook(lambda *_: time.sleep(0.2))\n"
        "    return model\n"
    )
    shared = {"scheme": "solo", "jobs": 4000, "batch_size": 16}
    slow = sgc.simulate(model="slow.py:make", **shared)
    cnn = sgc.simulate(**shared)
    assert slow.costs["compute"] > cnn.costs["compute"]
    given = sgc.simulate(model="slow.py:make", seconds_per_sample=0.00055, **shared)
    assert given.bytes_to_master == 4 * 7850 * 12
    assert given.seconds == pytest.approx(cnn.seconds, rel=0.1)


def test_a_config_whose_data_is_elsewhere_still_simulates():
    Path("far.toml").write_text('model = "resnet18"\ndata = "elsewhere"\n')
    assert "stands in" in sgc.simulate("far.toml").notes[-1]
    with pytest.raises(sgc.InputError, match="elsewhere"):
        sgc.simulate(data="elsewhere")
