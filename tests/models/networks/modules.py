"""Modules as a user might write them: some that keep the contract, and some that break it."""

import numpy as np
import torch
from torch import nn


class Mixed(nn.Module):
    """Holds each common kind of layer and tensor. Its output does not start at zero."""

    burn_in = 20

    def __init__(self, inputs, outputs):
        super().__init__()
        self.register_buffer("projection", torch.randn(inputs, 4) / inputs**0.5)
        self.register_buffer("order", torch.tensor([3, 1, 0, 2]))
        self.frozen = nn.Parameter(torch.rand(4), requires_grad=False)
        self.unused = nn.Parameter(torch.rand(2))
        self.scalar = nn.Parameter(torch.tensor(0.7))
        self.conv = nn.Conv1d(4, 4, 3)
        self.norm = nn.LayerNorm(4)
        self.lstm = nn.LSTM(4, 4, batch_first=True)
        self.gru = nn.GRU(4, 4, batch_first=True)
        self.head = nn.Linear(4, outputs)

    def forward(self, x):
        x = (x.mul_(2) @ self.projection)[..., self.order] + self.frozen
        x = self.norm(self.conv(nn.functional.pad(x.mT, (2, 0))).mT)
        return self.scalar * self.head(self.gru(self.lstm(x)[0])[0])


class Pointwise(nn.Module):
    burn_in = 0

    def __init__(self, inputs, outputs):
        super().__init__()
        self.head = nn.Linear(inputs, outputs)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, x):
        return self.head(x)


class LongMemory(Pointwise):
    """Its output depends strongly on where its window starts."""

    burn_in = 20

    def forward(self, x):
        return self.head(x).cumsum(1) / 10


class Dropout(Pointwise):
    def forward(self, x):
        return self.head(nn.functional.dropout(x, 1e-6, self.training))


class BatchNorm(Pointwise):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)
        self.norm = nn.BatchNorm1d(inputs)

    def forward(self, x):
        return self.head(self.norm(x.mT).mT)


class LooksAhead(Pointwise):
    def forward(self, x):
        return self.head(nn.functional.pad(x[:, 1:], (0, 0, 0, 1)))


class TimeFirst(Pointwise):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)
        self.gru = nn.GRU(inputs, inputs)

    def forward(self, x):
        return self.head(self.gru(x)[0])


class Stateful(Pointwise):
    calls = 0

    def forward(self, x):
        self.calls += 1
        return self.head(x) * self.calls


class LastStepOnly(Pointwise):
    def forward(self, x):
        return self.head(x[:, -1])


class ReturnsPair(Pointwise):
    def forward(self, x):
        return self.head(x), None


class Raises(Pointwise):
    def forward(self, x):
        return self.head(x.mT)


class Detached(Pointwise):
    def forward(self, x):
        return self.head(x).detach()


class BadBurnIn(Pointwise):
    burn_in = 1000


class NumpyWeights(Pointwise):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)
        self.extra = nn.Parameter(torch.tensor(np.random.default_rng().random(8)))


class Lazy(Pointwise):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)
        self.head = nn.LazyLinear(outputs)


class NoArguments(Pointwise):
    def __init__(self):
        super().__init__(1, 1)


def function(inputs, outputs):
    raise AssertionError("only subclasses of nn.Module may be called")
