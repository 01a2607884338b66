"""The files of a trained model. Training writes through this module, and inference reads."""

from typing import Any, TypeVar

from raywx.config.training import Step1, Step2
from raywx.models.arrays import from_arrays, to_arrays
from raywx.models.downscale.downscaler import Downscaler, LevelNoise, Standardizer
from raywx.models.network_spec import Networks, NetworkSpec
from raywx.sphere.regions import Layout
from raywx.store.history import History, read_pieces
from raywx.store.storage import Location

Fitted = TypeVar("Fitted")


def arrays_file(folder: Location, name: str) -> Location:
    return folder / f"{name}.safetensors"


def write_fitted(folder: Location, name: str, model: Any) -> None:
    arrays_file(folder, name).write_arrays(to_arrays(model))


def read_fitted(kind: type[Fitted], folder: Location, name: str) -> Fitted:
    return from_arrays(kind, arrays_file(folder, name).read_arrays())


def level_folder(step2: Location, level: int) -> Location:
    return step2 / f"level-{level}"


def debias_spec(layout: Layout, variables: int, settings: Step1) -> NetworkSpec:
    return NetworkSpec(layout, variables, settings, range(1, layout.coarse_level + 1))


def downscale_spec(layout: Layout, variables: int, settings: Step2, level: int) -> NetworkSpec:
    return NetworkSpec(layout, variables, settings, range(level, level + 1))


def read_networks(folder: Location, spec: NetworkSpec, own: slice | None = None) -> Networks | None:
    """The networks of a finished training; None if validation chose the start without them."""
    history = History.read(folder / "training.json")
    if not history.best_step:
        return None
    own = own or slice(0, len(spec.centers))
    return Networks(
        spec, own, read_pieces(folder / "networks", history.pieces, spec.group_range(own))
    )


def read_downscaler(
    folder: Location, layout: Layout, variables: int, settings: Step2
) -> Downscaler:
    ridges, networks, noises = {}, {}, {}
    for level in layout.fine_levels:
        files = level_folder(folder, level)
        if settings.closed_form:
            ridges[level] = arrays_file(files, "ridge").read_arrays()["weights"]
        if found := read_networks(files, downscale_spec(layout, variables, settings, level)):
            networks[level] = found
        if settings.noise:
            noises[level] = read_fitted(LevelNoise, files, "noise")
    units = read_fitted(Standardizer, folder, "units")
    return Downscaler(layout, units, settings.mode == "sequential", ridges, networks, noises)
