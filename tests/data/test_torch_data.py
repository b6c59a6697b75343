"""Loaders, streams and sequences of several lengths train as a plain loop does, and can be predicted."""

import itertools
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import rnn
from torch.utils import data as torch_data

import sgc
from sgc.data import torch_sources
from sgc_worker.train.sampler import BatchSampler
from sgc_worker.train.seeds import derive_seed
from tests.support.training import SAMPLES, assert_same_weights, by_hand, make_data, tensors_of, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")

STEPS = 6
BATCH = 16
OWN_GENERATOR = random.Random(0)
SETTINGS = {"fleet": "local", "models": 1, "steps": STEPS, "optimizer": "sgd", "lr": 0.3, "validation": 0, "workers": 4}


def texts(count=60):
    generator = np.random.default_rng(0)
    lengths = [5, 200, *generator.integers(5, 201, count - 2)]
    return [
        (torch.from_numpy(generator.integers(1, 10 + 10 * (row % 2), size)), row % 2)
        for row, size in enumerate(lengths)
    ]


def padded(items):
    tokens, labels = zip(*items, strict=True)
    return rnn.pad_sequence(tokens, batch_first=True), torch.tensor(labels)


def with_lengths_last(items):
    return *padded(items), torch.tensor([len(tokens) for tokens, _ in items])


def by_length(items):
    tokens, labels, lengths = with_lengths_last(sorted(items, key=lambda item: -len(item[0])))
    return {"tokens": tokens, "lengths": lengths, "labels": labels}


def with_offsets(items):
    tokens, labels = zip(*items, strict=True)
    return torch.tensor(labels), torch.cat(tokens), torch.tensor([0, *map(len, tokens[:-1])]).cumsum(0)


class Averages(nn.Module):
    """It averages over the padding too, so its output depends on the longest text of the batch."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(20, 4)
        self.head = nn.Linear(4, 2)

    def forward(self, tokens, lengths=None):
        return self.head(self.embedding(tokens).mean(1))


class Recurrent(Averages):
    def __init__(self):
        super().__init__()
        self.gru = nn.GRU(4, 4)

    def forward(self, tokens, lengths):
        packed = rnn.pack_padded_sequence(self.embedding(tokens[:, :9]), lengths.clamp(max=9), batch_first=True)
        return self.head(self.gru(packed)[1][0])


def bag():
    return nn.EmbeddingBag(20, 2)


def forward(model, batch, collate):
    if collate is by_length:
        return model(batch["tokens"], batch["lengths"]), batch["labels"]
    if collate is with_offsets:
        return model(*batch[1:]), batch[0]
    return model(batch[0], *batch[2:]), batch[1]


def plain_loop(make_model, items, collate):
    torch.manual_seed(derive_seed(0, 0))
    model = make_model()
    optimizer = torch.optim.SGD(model.parameters(), 0.3)
    order = [BatchSampler(np.arange(len(items)), BATCH, 0, 0)[step].tolist() for step in range(STEPS)]
    for batch in torch_data.DataLoader(items, batch_sampler=order, collate_fn=collate):
        optimizer.zero_grad()
        functional.cross_entropy(*forward(model, batch, collate)).backward()
        optimizer.step()
    return model


@pytest.mark.parametrize(
    ("make_model", "collate", "scheme"),
    [
        *[(Averages, padded, scheme) for scheme in ("solo", "hedged:shards=4", "gc:s=1")],
        (Averages, with_lengths_last, "hedged:shards=4"),
        *[(Recurrent, by_length, scheme) for scheme in ("solo", "hedged:shards=4")],
        *[(bag, with_offsets, scheme) for scheme in ("solo", "hedged:shards=4")],
    ],
)
def test_a_text_classifier_ends_at_a_plain_loops_weights(make_model, collate, scheme):
    items = texts()
    loader = torch_data.DataLoader(items, BATCH, collate_fn=collate)
    run = sgc.train(data=loader, model=make_model, scheme=scheme, verify=True, quiet=True, **SETTINGS)
    model = plain_loop(make_model, items, collate)
    assert_same_weights(weights_of(run)[0], dict(model.state_dict()))
    assert run.max_gradient_error < 1e-5
    assert not any("solo is exact" in note for note in run.notes)

    size = 1 if collate is by_length else BATCH
    batches = torch_data.DataLoader(items, size, collate_fn=collate)
    expected = torch.cat([forward(model, batch, collate)[0].softmax(1) for batch in batches]).detach()
    np.testing.assert_allclose(sgc.load(run.out).predict_proba(loader), expected, atol=1e-5)


def test_padding_that_a_split_cannot_keep_is_named():
    def sorted_and_padded(items):
        return padded(sorted(items, key=lambda item: len(item[0])))

    loader = torch_data.DataLoader(texts(), BATCH, collate_fn=sorted_and_padded)
    run = sgc.train(data=loader, model=Averages, scheme="hedged:shards=4", quiet=True, **SETTINGS)
    assert any("each chunk is collated alone" in note and "solo is exact" in note for note in run.notes)


@pytest.mark.parametrize("as_pair", [False, True])
def test_sequences_with_no_collate_fn_are_padded_as_pad_sequence_does(as_pair):
    items = texts()
    sequences = [tokens for tokens, _ in items]
    data = (sequences, [label for _, label in items]) if as_pair else items
    run = sgc.train(data=data, model=Averages, batch_size=BATCH, quiet=True, **SETTINGS)
    model = plain_loop(Averages, items, padded)
    assert_same_weights(weights_of(run)[0], dict(model.state_dict()))
    expected = model(padded(items)[0]).softmax(1).detach()
    for form in (data, sequences, padded(items)[0]):
        np.testing.assert_allclose(sgc.load(run.out).predict_proba(form), expected, atol=1e-5)


def test_a_tagger_is_validated_on_the_tokens_that_are_not_padding():
    class Tagger(nn.Embedding):
        def forward(self, tokens):
            return super().forward(tokens).transpose(1, 2)

    items = [(tokens, tokens % 3) for tokens, _ in texts()]
    settings = SETTINGS | {"validation": 0.2, "optimizer": "adam", "steps": 30}
    run = sgc.train(data=items, model=Tagger(20, 3), quiet=True, **settings)
    assert run.models[0].accuracy == 1
    found = sgc.load(run.out).predict(torch_data.DataLoader(items, 7))
    assert all(row[: len(tags)].tolist() == tags.tolist() for row, (_, tags) in zip(found, items, strict=True))


def test_text_is_tokenised_by_the_collate_fn_and_needs_no_label_to_be_predicted():
    def tokenise(items):
        return padded(
            [(torch.tensor([len(word) for word in text.split()]), int(label == "long")) for text, label in items]
        )

    items = [("a b " * (1 + row % 3), "short") if row % 2 else ("several longish words", "long") for row in range(40)]
    loader = torch_data.DataLoader(items, 8, collate_fn=tokenise)
    run = sgc.train(data=loader, model=bag, quiet=True, **SETTINGS | {"steps": 40})
    assert sgc.load(run.out).predict(["b a", "longish several"]).tolist() == [0, 1]
    assert sgc.resume(run.out, steps=41, quiet=True).models[0].steps == 41


def test_a_connection_takes_a_loader():
    items = texts()
    model = Averages()
    loader = torch_data.DataLoader(items, BATCH, collate_fn=padded)
    with sgc.connect(model, nn.CrossEntropyLoss(), loader, fleet="local", workers=4, quiet=True) as workers:
        workers.backward(range(9, 30))
    found = model.head.weight.grad
    model.head.weight.grad = None
    functional.cross_entropy(*forward(model, padded(items[9:30]), padded)).backward()
    torch.testing.assert_close(found, model.head.weight.grad)


class Stream(torch_data.IterableDataset):
    def __init__(self, x, y):
        self.x = x
        self.y = y

    def __iter__(self):
        buffer = torch.empty(6)
        return ((buffer.copy_(inputs), label) for inputs, label in zip(self.x, self.y, strict=True))


def linear():
    return nn.Linear(6, 3)


FORMS = {
    "pair": lambda x, y: (x, y),
    "mapping": lambda x, y: {"x": x, "y": y},
    "items": lambda x, y: list(zip(x, y, strict=True)),
    "dataset": torch_data.TensorDataset,
    "loader": lambda x, y: torch_data.DataLoader(torch_data.TensorDataset(x, y), 25, drop_last=True),
    "stream": Stream,
    "loader of a stream": lambda x, y: torch_data.DataLoader(Stream(x, y), 25),
    "generator": lambda x, y: zip(x, y, strict=True),
    "batches": lambda x, y: torch_data.DataLoader(list(zip(x.split(40), y.split(40), strict=True)), None),
    "collated alone": lambda x, y: torch_data.DataLoader(
        list(zip(x / 2, y, strict=True)),
        25,
        collate_fn=lambda items: torch_data.default_collate([(2 * a, b) for a, b in items]),
    ),
    "sampler": lambda x, y: torch_data.DataLoader(
        torch_data.TensorDataset(torch.cat([-x, x]), y.repeat(2)),
        25,
        sampler=torch_data.SubsetRandomSampler(range(SAMPLES, 2 * SAMPLES)),
    ),
}


@pytest.mark.filterwarnings("ignore:The loader shuffles")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_same_samples_trains_and_predicts_alike(form):
    x, y = tensors_of(make_data())
    has_size = isinstance(FORMS[form](x, y), torch_data.DataLoader) and form != "batches"
    run = sgc.train(data=FORMS[form](x, y), model=linear, batch_size=None if has_size else 25, quiet=True, **SETTINGS)
    assert_same_weights(weights_of(run)[0], by_hand(linear, 0, STEPS))
    predictor = sgc.load(run.out)
    np.testing.assert_allclose(predictor.predict_proba(FORMS[form](x, y)), predictor.predict_proba(x), atol=1e-6)


def test_a_line_says_what_of_a_loader_is_used(capsys):
    x, y = tensors_of(make_data())
    sampler = torch_data.WeightedRandomSampler(y + 1.0, 10)
    run = sgc.train(data=torch_data.DataLoader(torch_data.TensorDataset(x, y), 10, sampler=sampler), **SETTINGS)
    said = capsys.readouterr().err
    assert "its dataset; its batch size of 10" in said
    assert "Not used: its order, drop_last and its workers" in said
    assert "6 steps of 10 samples" in said
    assert any("weights of the sampler" in note for note in run.notes)


def test_an_endless_stream_is_refused(monkeypatch):
    monkeypatch.setattr(torch_sources, "MAX_STREAM_ITEMS", 500)
    with pytest.raises(sgc.InputError, match="over 500 items, and may never end"):
        sgc.train(data=itertools.repeat((torch.ones(6), 1)), model=linear, quiet=True, **SETTINGS)


@pytest.mark.parametrize(
    ("draw", "is_named"),
    [
        (lambda: torch.rand(()) < 1e-9, True),
        (lambda: np.random.rand() < 1e-9, True),  # noqa: NPY002
        (lambda: OWN_GENERATOR.random() < 0.2, True),
        (lambda: False, False),
    ],
)
def test_a_random_transform_is_always_named(draw, is_named):
    x, y = tensors_of(make_data())

    class Flips(torch_data.Dataset):
        def __len__(self):
            return len(x)

        def __getitem__(self, index):
            return x[index].flip(0) if draw() else x[index], y[index]

    notes = sgc.train(data=Flips(), model=linear, quiet=True, **SETTINGS).notes
    assert any("frozen" in note and "--augment" in note for note in notes) == is_named


@pytest.mark.parametrize("loss", [nn.MSELoss(), nn.L1Loss()])
def test_an_autoencoders_byte_targets_are_scaled_as_its_inputs_are(loss):
    images = torch.randint(256, (SAMPLES, 1, 3, 3), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))

    def make():
        return nn.Conv2d(1, 1, 1)

    run = sgc.train(data=(images, images), model=make, loss=loss, batch_size=25, quiet=True, **SETTINGS)
    assert_same_weights(weights_of(run)[0], by_hand(make, 0, STEPS, loss, data=(images / 255, images / 255)))
    predictor = sgc.load(run.out)
    np.testing.assert_allclose(predictor.predict(images), 255 * predictor.module(images / 255).detach(), atol=1e-3)
