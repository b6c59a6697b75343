"""Models that a plain loop trains without a thought, and that a split step can get wrong."""

import dataclasses
import itertools
import os
from pathlib import Path

import torch
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

calls = 0
shifts = None
first = {}


def stack(*middle):
    return nn.Sequential(nn.Linear(6, 5), *middle, nn.Tanh(), nn.Linear(5, 3))


@torch.jit.script
def gated(values: torch.Tensor) -> torch.Tensor:
    return values * torch.sigmoid(2 * values)


class Scripted(nn.Linear):
    def __init__(self):
        assert "class Scripted" in Path(__file__).read_text()
        super().__init__(6, 3)

    def forward(self, inputs):
        return super().forward(gated(inputs))


def wholly_scripted():
    return torch.jit.script(stack())


def traced():
    return torch.jit.trace(stack(), torch.zeros(2, 6))


def scripted_with_a_norm():
    return torch.jit.script(stack(nn.BatchNorm1d(5)))


def with_a_norm():
    return stack(nn.BatchNorm1d(5))


class Auxiliary(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = stack()
        self.extra = nn.Linear(5, 3)

    def forward(self, inputs):
        if not self.training:
            return self.body(inputs)
        return self.body(inputs), self.extra(self.body[0](inputs))


def auxiliary_loss(output, target):
    first, second = (functional.cross_entropy(each, target, reduction="sum") for each in output)
    return first + second / 4, len(target)


class Keyed(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = stack()

    def forward(self, inputs):
        return {"inputs": inputs, "logits": self.body(inputs)}


class Caches(nn.Module):
    """A buffer and a global that are filled on first use, a cache by size, and an output kept for plotting."""

    def __init__(self):
        super().__init__()
        self.body = stack()
        self.ones = {}
        self.last = None
        self.register_buffer("ramp", None, persistent=False)

    def forward(self, inputs):
        if self.ramp is None:
            self.ramp = torch.linspace(0.5, 1.5, inputs.shape[1])
        ones = self.ones.setdefault(f"{len(inputs)} rows", torch.ones(len(inputs), 1))
        self.last = self.body(inputs * self.ramp * ones)
        return self.last


class MakesABuffer(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)
        self.register_buffer("ones", torch.ones(1).expand(3))

    def forward(self, inputs):
        if not hasattr(self, "waves"):
            self.register_buffer("waves", torch.arange(6.0).sin())
        return super().forward(inputs + self.waves) * self.ones


class CachesInAGlobal(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)

    def forward(self, inputs):
        global shifts
        shifts = torch.arange(6) / 6 if shifts is None else shifts
        return super().forward(inputs + shifts)


class HalfBase(nn.Module):
    def __init__(self):
        super().__init__()
        self.base = nn.Linear(6, 4).requires_grad_(False).to(torch.bfloat16)
        self.head = nn.Linear(4, 3)

    def forward(self, inputs):
        return self.head(self.base(inputs.to(torch.bfloat16)).float())


class Checkpointed(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = stack()

    def forward(self, inputs):
        return checkpoint(self.body[1:], self.body[0](inputs), use_reentrant=True)


class Pools(nn.Module):
    def __init__(self):
        super().__init__()
        self.filters = nn.Conv1d(1, 4, 2)
        self.head = nn.Linear(4, 3)

    def forward(self, inputs):
        return self.head(self.filters(inputs.unsqueeze(1)).mean(2, keepdim=True).squeeze())


def spectral():
    return nn.Sequential(nn.utils.parametrizations.spectral_norm(nn.Linear(6, 3)))


def masked():
    model = stack()
    model[0].weight.register_hook(lambda gradient: gradient.tril())
    return model


def location_and_scale():
    return nn.Linear(6, 2)


def surprise(output, target):
    return -torch.distributions.Laplace(output[:, 0], output[:, 1].exp()).log_prob(target).sum(), len(target)


class Clamped(nn.Module):
    """The limit is far above the initial weights."""

    def __init__(self):
        super().__init__()
        self.body = stack()

    def forward(self, inputs):
        self.body[2].weight.data.clamp_(-0.55, 0.55)
        return self.body(inputs)


class Taught(nn.Module):
    """Its frozen teacher starts equal to it, and follows it."""

    def __init__(self):
        super().__init__()
        self.student = nn.Linear(6, 3)
        self.teacher = nn.Linear(6, 3).requires_grad_(False)
        self.teacher.load_state_dict(self.student.state_dict())

    def forward(self, inputs):
        if self.training:
            self.teacher.weight.lerp_(self.student.weight.detach(), 0.5)
        return self.student(inputs) + self.teacher(inputs)


class Routed(nn.Module):
    def __init__(self):
        super().__init__()
        self.router = nn.Linear(6, 2)
        self.paths = nn.ModuleList([stack(), stack()])

    def forward(self, inputs):
        shares = self.router(inputs).softmax(1)
        scores = sum(shares[:, index, None] * path(inputs) for index, path in enumerate(self.paths))
        return scores, shares.mean(0).square().sum() * self.training


def routed_loss(output, target):
    return functional.cross_entropy(output[0], target, reduction="sum") + 3 * len(target) * output[1], len(target)


class WarmsUp(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)
        self.seen = 0

    def forward(self, inputs):
        self.seen += self.training
        return super().forward(inputs) * (2 if self.seen > 4 else 1)


class CountsInAGlobal(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)

    def forward(self, inputs):
        global calls
        calls += 1
        return super().forward(inputs) * (2 if calls > 400 else 1)


class ScalesByItsFirstBatch(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)
        self.scale = None

    def forward(self, inputs):
        self.scale = inputs.abs().max() if self.scale is None else self.scale
        return super().forward(inputs / self.scale)


class ShiftsByItsFirstBatch(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)

    def forward(self, inputs):
        return super().forward(inputs - first.setdefault("mean", inputs.mean()))


def clipped():
    model = stack()
    model[2].bias.register_hook(lambda gradient: gradient.clamp(-0.05, 0.05))
    return model


class Reshaped(nn.Module):
    """Its forward pass is an ordinary one."""

    def __init__(self, how):
        super().__init__()
        self.body = stack()
        self.how = how

    def forward(self, inputs):
        hidden = self.body[0](inputs)
        if hidden.requires_grad:
            hidden.register_hook(self.how)
        return self.body[1:](hidden)


def clips_an_activation():
    return Reshaped(lambda gradient: gradient.clamp(-0.002, 0.002))


def centres_a_gradient():
    return Reshaped(lambda gradient: gradient - gradient.mean(0))


def normalises_a_small_gradient():
    return Reshaped(lambda gradient: 0.003 * gradient / gradient.norm())


class ScalesByLength(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)

    def forward(self, inputs):
        return super().forward(inputs) / len(inputs) ** 0.5


class CountsSamples(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)
        self.register_buffer("seen", torch.zeros(()))

    def forward(self, inputs):
        self.seen += len(inputs)
        return super().forward(inputs)


class TracksVariance(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)
        self.register_buffer("running_var", torch.ones(6))

    def forward(self, inputs):
        self.running_var.lerp_(inputs.var(0, correction=0), 0.5)
        return super().forward(inputs)


@dataclasses.dataclass(slots=True)
class Tally:
    count: int = 0


def slow_start():
    for step in itertools.count():
        yield 1 + (step > 50)


class Hides(nn.Linear):
    """For fifty passes, its output shows nothing."""

    def __init__(self, how):
        super().__init__(6, 3)
        factors = [1] * 50 + [2] * 999
        self.how = how
        self.slot = Tally()
        self.generator = slow_start()
        self.iterator = iter(factors)
        self.cycle = itertools.cycle(factors)

    def forward(self, inputs):
        self.slot.count += self.how == "slot"
        factor = 1 + (self.slot.count > 50) if self.how == "slot" else next(getattr(self, self.how))
        return super().forward(inputs) * factor


class Sly(nn.Linear):
    """It behaves on the master, and so passes the dry run."""

    def __init__(self, how):
        super().__init__(6, 3)
        self.how = how
        self.seen = 0
        self.notes = []
        self.plain = torch.zeros(2)
        self.frozen = nn.Parameter(torch.zeros(2), requires_grad=False)
        self.register_buffer("kept", torch.zeros(2))

    def forward(self, inputs):
        global calls
        if "SGC_STORE" in os.environ:
            self.seen += self.how == "seen"
            self.notes += [1] * (self.how == "notes")
            calls += self.how == "calls"
            if self.how in ("bias", "frozen", "kept", "plain"):
                getattr(self, self.how).data.add_(1e-3)
        is_late = self.seen > 400 or len(self.notes) > 400 or (self.how == "calls" and calls > 400)
        return super().forward(inputs) * (2 if is_late else 1)


def unsure_of_large_batches():
    class Unsure(nn.Linear):
        def forward(self, inputs):
            assert len(inputs) < 20, "too many"
            return super().forward(inputs)

    return Unsure(6, 3)
