"""The networks of both steps, batched over centers and windows.

`Network` is the interface that training and inference use. `ModuleNetwork` provides it for any
`torch.nn.Module`, by autograd. `Lstm` and `Tcn` provide it faster for the two built-in modules.
"""

from raywx.models.networks.autograd import ModuleNetwork
from raywx.models.networks.fast import FastNetwork
from raywx.models.networks.inputs import ConeInputs
from raywx.models.networks.lstm import Lstm
from raywx.models.networks.network import Network, Tape, Weights
from raywx.models.networks.tcn import Tcn

__all__ = [
    "ConeInputs",
    "FastNetwork",
    "Lstm",
    "ModuleNetwork",
    "Network",
    "Tape",
    "Tcn",
    "Weights",
]
