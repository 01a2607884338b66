"""The per-center LSTM and TCN, batched over centers and windows."""

from raywx.models.networks.inputs import Inputs
from raywx.models.networks.lstm import Lstm
from raywx.models.networks.network import Network, Tape, Weights
from raywx.models.networks.tcn import Tcn

__all__ = ["Inputs", "Lstm", "Network", "Tape", "Tcn", "Weights"]
