"""Debias and downscale coarse climate-model runs with spherical wavelets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from raywx.errors import RaywxError, RaywxWarning

if TYPE_CHECKING:
    from raywx.catalogue.reader import Catalogue, open_catalogue
    from raywx.inference.model import Model, load
    from raywx.sphere.frame import WaveletFrame

__version__ = "0.2.0"
__all__ = [
    "Catalogue",
    "Model",
    "RaywxError",
    "RaywxWarning",
    "WaveletFrame",
    "load",
    "open_catalogue",
]

# Imported on first use, so that `raywx --help` does not wait for torch.
_HOMES = {
    "Catalogue": "raywx.catalogue.reader",
    "open_catalogue": "raywx.catalogue.reader",
    "Model": "raywx.inference.model",
    "load": "raywx.inference.model",
    "WaveletFrame": "raywx.sphere.frame",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'raywx' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
