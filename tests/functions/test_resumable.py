"""A function that is cut into many calls ends where one plain loop does."""

import collections
import contextlib
import random
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import sgc
from sgc_worker.functions import generators, item
from sgc_worker.functions.item import Order, RunningItem
from sgc_worker.wire import plain

SEED = 7


class AlwaysPausing:
    def tell(self, outcome):
        pass

    def wants_a_pause(self):
        return True


def cut_up(function):
    """Run the function as workers would, with a pause at each chance. Return its last entry and the number of calls."""
    checkpoint = None
    for calls in range(1, 200):
        folder = str(Path(f"call-{time.time_ns()}").absolute())
        order = Order(0, None, SEED, b"(t.", checkpoint, folder, np.inf, np.inf)
        outcome = RunningItem(order, AlwaysPausing()).run({"function": function, "shared": []})
        checkpoint = outcome.checkpoint
        if outcome.entry.state != "running":
            return outcome.entry, calls
    pytest.fail("the function never ends")


def in_one_piece(function):
    generators.seed_all(SEED)
    return plain.dumps(function())


def gan(steps=6, pause=0.0):
    torch.manual_seed(3)
    generator = nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.2), nn.Linear(16, 2))
    critic = nn.Sequential(nn.utils.spectral_norm(nn.Linear(2, 16)), nn.LeakyReLU(), nn.Dropout(0.3), nn.Linear(16, 1))
    for_generator = torch.optim.Adam(generator.parameters(), 0.01)
    for_critic = torch.optim.RMSprop(critic.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(for_generator, steps)
    loader = torch.utils.data.DataLoader(torch.randn(32, 2) + 3, batch_size=16, shuffle=True)
    losses = []
    for _ in sgc.resumable(range(steps), generator, critic, for_generator, for_critic, schedule, losses):
        for real in loader:
            fake = generator(torch.randn(16, 4))
            for_critic.zero_grad()
            (nn.functional.softplus(-critic(real)) + nn.functional.softplus(critic(fake.detach()))).mean().backward()
            for_critic.step()
            for_generator.zero_grad()
            loss = nn.functional.softplus(-critic(fake)).mean()
            loss.backward()
            for_generator.step()
        schedule.step()
        losses.append(loss.item())
        time.sleep(pause)
    return generator.state_dict(), critic.state_dict(), losses, generator(torch.randn(2, 4))


def two_in_a_row():
    total = {"sum": 0.0}
    for _ in sgc.resumable(range(3), total):
        total["sum"] += random.random()
    between = np.random.rand()  # noqa: NPY002
    drawn = []
    for _ in sgc.resumable(range(3), drawn):
        drawn.append(total["sum"] * torch.rand(()).item())
    return total, between, drawn


def nested():
    drawn = []
    for outer in sgc.resumable(range(4), drawn):
        for inner in sgc.resumable(range(3), drawn):
            drawn.append((outer, inner, random.random()))
    return drawn


def one_loop_for_each_fold():
    scores = []
    for fold in range(2):
        weights = np.zeros(2)
        for _ in sgc.resumable(range(3), weights):
            weights += np.random.rand(2) + fold  # noqa: NPY002
        scores.append(weights.sum())
    return scores


def over_a_shuffled_loader():
    seen = []
    for place, batch in sgc.resumable(enumerate(torch.utils.data.DataLoader(range(10), 2, shuffle=True)), seen):
        seen.append((place, batch.tolist(), torch.rand(()).item()))
    return seen


def stops_early_and_goes_on():
    state = {"best": 0}
    for epoch in sgc.resumable(range(100), state):
        state["best"] = epoch + random.random()
        if epoch == 3:
            break
    later = []
    for _ in sgc.resumable(range(3), later):
        later.append(state["best"] + random.random())
    return later


def with_own_generators():
    ours, theirs, third = np.random.default_rng(1), torch.Generator().manual_seed(1), random.Random(1)
    recent = collections.deque(maxlen=2)
    for _ in sgc.resumable(range(5), ours, theirs, third, recent):
        recent.append((ours.random(), torch.rand((), generator=theirs).item(), third.random()))
    return list(recent)


def accumulates_gradients():
    model = nn.Linear(2, 1)
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9)
    for step in sgc.resumable(range(6), model, optimizer):
        model(torch.randn(2)).sum().backward()
        if step % 3 == 2:
            optimizer.step()
            optimizer.zero_grad()
    return model.state_dict()


def uses_its_last_loss():
    for step in sgc.resumable(range(4)):
        loss = step + random.random()
    return loss


def catches_everything():
    drawn = []
    try:
        for _ in sgc.resumable(range(4), drawn):
            drawn.append(random.random())
    except BaseException:
        drawn.append("caught")
    return drawn


def has_many_branches():
    state = {"drawn": [], "skipped": 0}
    for step in sgc.resumable(range(9), state):
        try:
            with contextlib.suppress(KeyError):
                number = random.random()
                if step % 3 == 0:
                    continue
                state["drawn"] += [number * each for each in range(step)]
        finally:
            state["skipped"] += 1
        while number < 0.9:
            number = random.random()
        if step == 7:
            break
    later = []
    for first, second in sgc.resumable(zip("abc", range(3), strict=True), later):
        later.append((first, second, random.random()))
    return state, later


def returns_from_a_helper_s_loop():
    def helper(seen):
        for step in sgc.resumable(range(9), seen):
            seen.append(random.random())
            if step == 4:
                return step
        return None

    seen = []
    return helper(seen), seen


def keeps_the_best_weights():
    model = nn.Linear(2, 1)
    best = {"loss": np.inf}
    for _ in sgc.resumable(range(6), model, best):
        model.reset_parameters()
        if model.weight.sum().item() < best["loss"]:
            best.update(loss=model.weight.sum().item(), weights={k: v.clone() for k, v in model.state_dict().items()})
    return best


@pytest.mark.parametrize(
    "function",
    [
        gan,
        two_in_a_row,
        nested,
        one_loop_for_each_fold,
        over_a_shuffled_loader,
        stops_early_and_goes_on,
        with_own_generators,
        accumulates_gradients,
        uses_its_last_loss,
        catches_everything,
        has_many_branches,
        returns_from_a_helper_s_loop,
        keeps_the_best_weights,
    ],
)
def test_a_pause_changes_no_bit(function):
    entry, calls = cut_up(function)
    assert (entry.failure, list(entry.notes)) == (None, [])
    assert calls >= 4
    assert entry.value == in_one_piece(function)


def loses_a_number():
    best = 0.0
    for _ in sgc.resumable(range(4)):
        best = max(best, random.random())
    return best


def loses_a_rare_change():
    reached = None
    for step in sgc.resumable(range(6)):
        if step == 3:
            reached = step
    return reached


def loses_a_list():
    history = []
    for step in sgc.resumable(range(4)):
        history.append(step)
    return history


def loses_an_optimizer():
    model = nn.Linear(2, 1)
    optimizer = torch.optim.Adam(model.parameters())
    for _ in sgc.resumable(range(4), model):
        model(torch.randn(2)).sum().backward()
        optimizer.step()
    return model.state_dict()


def loses_an_iterator():
    batches = iter(range(100))
    seen = []
    for _ in sgc.resumable(range(4), seen):
        seen.append(next(batches))
    return seen


def loses_a_rebound_dict():
    state = {"n": 0}
    for _ in sgc.resumable(range(4), state):
        state = {"n": state["n"] + 1}
    return state


def loses_a_nonlocal():
    count = 0

    def step():
        nonlocal count
        count += 1
        return count

    seen = []
    for _ in sgc.resumable(range(4), seen):
        seen.append(step())
    return seen


def loses_an_attribute():
    model = nn.Linear(1, 1)
    model.steps = 0
    for _ in sgc.resumable(range(4), model):
        model.steps += 1
    return model.steps


def loses_the_first_loop_s_result():
    for _ in sgc.resumable(range(2)):
        last = random.random()
    later = []
    for _ in sgc.resumable(range(3), later):
        later.append(last)
    return later


def loses_an_alias():
    state = {"history": []}
    history = state["history"]
    for step in sgc.resumable(range(4), state):
        history.append(step)
    return state


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (loses_a_number, "best"),
        (loses_a_rare_change, "reached"),
        (loses_a_list, "history"),
        (loses_an_optimizer, "optimizer"),
        (loses_an_iterator, "batches"),
        (loses_a_rebound_dict, "state"),
        (loses_a_nonlocal, "count"),
        (loses_an_attribute, "model.steps"),
        (loses_the_first_loop_s_result, "last"),
        (loses_an_alias, "history"),
    ],
)
def test_a_changed_variable_that_was_not_passed_is_named_and_not_lost(function, name):
    entry, _ = cut_up(function)
    assert repr(name) in entry.notes[0]
    assert entry.value == in_one_piece(function)


def test_files_outlast_a_pause():
    def appends():
        for step in sgc.resumable(range(4)):
            with (sgc.output_dir() / "log.txt").open("a") as file:
                file.write(str(step))

    entry, calls = cut_up(appends)
    assert (entry.files, calls) == ({"log.txt": b"0123"}, 4)


def passes_a_number():
    for _ in sgc.resumable(range(2), 0.5):
        pass


def passes_models_in_a_dict():
    for _ in sgc.resumable(range(2), {"model": nn.Linear(1, 1)}):
        pass


def counts_outside():
    for _ in enumerate(sgc.resumable(range(2))):
        pass


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (passes_a_number, "keep it in a dict"),
        (passes_models_in_a_dict, "pass each model or optimizer by itself"),
        (counts_outside, "put enumerate, zip or tqdm inside it"),
    ],
)
def test_what_cannot_be_resumed_is_refused_at_once(function, remedy):
    entry, calls = cut_up(function)
    assert remedy in entry.failure.message
    assert calls == 1


def test_a_state_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(item, "MOST_STATE_BYTES", 100)
    assert cut_up(two_in_a_row)[0].failure.kind == "TooLarge"


@pytest.mark.slow
def test_a_gan_outlasts_its_calls_on_workers(endpoint):
    (result,) = sgc.map(gan, [40], [0.15], call_timeout=3, **endpoint.settings, quiet=True)
    assert sum("task" in request for request in endpoint.requests) >= 5
    assert plain.dumps(result) == plain.dumps(gan(40))


def test_a_timeout_names_the_variable_that_kept_the_loop_from_pausing(endpoint):
    def slow(_):
        best = 0
        for step in sgc.resumable(range(100)):
            best = max(best, step)
            time.sleep(0.1)

    with pytest.warns(UserWarning, match="'best'"), pytest.raises(sgc.RunError, match=r"outlasted its call.*'best'"):
        sgc.map(slow, [0], call_timeout=2, **endpoint.settings, quiet=True)
