"""`with_segments` gives each segment of `--by` its own copy of a run's trials.

The trials that the user has described stay, and train on all the rows. They serve the rows that no other model does.
"""

import math
from dataclasses import replace

from sgc.config.run_config import Config, Search, Sweep
from sgc.config.settings import MAX_MODELS, Trait, having
from sgc.data.preprocessing.raw_dataset import DataSpec, RawDataset
from sgc.data.tables.table_reader import TableReader
from sgc.errors import InputError
from sgc.messages import Setting, counted
from sgc.sweeps.comparability import comparison_key
from sgc.sweeps.segments import FEWEST_ROWS
from sgc.sweeps.trial_sources import RandomDraws
from sgc.sweeps.waves import later_models

MOST_VALUES = 100_000


def with_segments(config: Config) -> Config:
    """Some model of the config has `by`. This reads the table, because the number of models follows from its values."""
    sweep = config.sweep
    if sweep is None or sweep.segment_rows:
        return config
    _require_one_table(config, sweep)
    config.require_objects()
    first = config.models[0]
    subject = Setting("by") + f" {first.by!r}"
    found = RawDataset(DataSpec.of(first), config.objects, TableReader()).segment_rows
    if len(found) > MOST_VALUES:
        raise InputError(
            subject + f" has {len(found):,} values, and the limit is {MOST_VALUES:,}", remedy="choose another column"
        )
    rows = {value: len(found[value]) for value in sorted(found, key=_order)}
    large = [value for value, count in rows.items() if value and count >= FEWEST_ROWS]
    if not large:
        raise InputError(subject + f" has no value with {FEWEST_ROWS} rows", remedy="choose another column")
    each = len(config.models) + sum(later_models(config.run, sweep))
    if each * (len(large) + 1) > MAX_MODELS:
        raise InputError(
            subject + f" makes {len(large):,} segments of {counted(each, 'model')} each, "
            f"and the limit is {MAX_MODELS:,} models with those of all the rows",
            remedy="use fewer trials or folds, or divide the table among several runs",
        )

    copies = (
        Search(base=search.base | {"segment": value}, space=search.space)
        for value in large
        for search in sweep.searches
    )
    divided = Sweep(searches=[*sweep.searches, *copies], repeats=sweep.repeats, segment_rows=rows)
    drawn = RandomDraws().next_wave(replace(config, models=[], sweep=divided))
    assert drawn is not None
    return drawn


def _require_one_table(config: Config, sweep: Sweep) -> None:
    kinds = {(model.by, comparison_key(vars(model))) for model in config.models}
    if len(kinds) > 1 or sweep.searched & {"by", *having(Trait.ROWS_SCORED)}:
        raise InputError(
            Setting("by") + " divides one table, and these trials differ in their data, target or split",
            remedy="give each a run of its own",
        )


def _order(value: str) -> tuple[float, str]:
    """Whole numbers come first, and 9 stands before 10."""
    if value.isdigit():
        return len(value.lstrip("0")), value.lstrip("0")
    return math.inf, value
