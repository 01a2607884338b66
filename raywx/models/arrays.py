"""Fitted models are dataclasses of arrays. These functions store, join and cut them.

Field names become the keys in stored files, so the fields of a stored model cannot be renamed.
"""

import dataclasses
import typing
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

from raywx.models.operations import upload

Fitted = TypeVar("Fitted")


def to_arrays(model: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """The model's arrays by dotted name."""
    arrays: dict[str, np.ndarray] = {}
    for field in dataclasses.fields(model):
        value, name = getattr(model, field.name), prefix + field.name
        arrays |= to_arrays(value, f"{name}.") if dataclasses.is_dataclass(value) else {name: value}
    return arrays


def from_arrays(kind: type[Fitted], arrays: Mapping[str, np.ndarray], prefix: str = "") -> Fitted:
    """The inverse of `to_arrays`."""
    values = {
        name: arrays[prefix + name]
        if hint is np.ndarray
        else from_arrays(hint, arrays, f"{prefix}{name}.")
        for name, hint in typing.get_type_hints(kind).items()
    }
    return kind(**values)


def join(parts: Sequence[Fitted]) -> Fitted:
    """Join the models of consecutive ranges of series into one."""
    arrays = [to_arrays(part) for part in parts]
    joined = {name: np.concatenate([a[name] for a in arrays]) for name in arrays[0]}
    return from_arrays(type(parts[0]), joined)


def select(model: Fitted, series: np.ndarray | slice) -> Fitted:
    """Return the model of some of the series."""
    return from_arrays(type(model), {name: a[series] for name, a in to_arrays(model).items()})


def on_device(
    model: Fitted, device: torch.device, series: tuple[slice, list[int]] | slice = slice(None)
) -> Fitted:
    """Return the model of some series with its arrays as tensors, which spares later uploads.

    Only the methods that compute on a device can be used on the result.
    """
    tensors: dict[str, Any] = {
        name: upload(np.ascontiguousarray(array[series]), device)
        for name, array in to_arrays(model).items()
    }
    return from_arrays(type(model), tensors)
