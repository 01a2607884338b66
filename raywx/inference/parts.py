"""The files of a trained model. Training writes through this module, and inference reads."""

from collections.abc import Sequence
from typing import Any, TypeVar

from raywx.config.training import Step1, Step2
from raywx.models.arrays import from_arrays, to_arrays
from raywx.models.downscale.downscaler import Downscaler, LevelNoise, Standardizer
from raywx.models.downscale.generator import Generator, LinearLevel
from raywx.models.downscale.generator_spec import GeneratorSpec
from raywx.models.network_spec import DebiasSpec, DownscaleSpec, Networks, NetworkSpec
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


def debias_spec(layout: Layout, variables: int, settings: Step1) -> DebiasSpec:
    return DebiasSpec(layout, variables, settings, range(1, layout.coarse_level + 1))


def downscale_spec(layout: Layout, variables: int, settings: Step2, level: int) -> DownscaleSpec:
    return DownscaleSpec(layout, variables, settings, range(level, level + 1))


def generator_spec(
    layout: Layout, variables: Sequence[str], settings: Step2, level: int
) -> GeneratorSpec:
    names, winds = list(variables), None
    if settings.read_wind and {"vorticity", "divergence"} <= set(names):
        winds = names.index("vorticity"), names.index("divergence")
    return GeneratorSpec(layout, len(names), settings, range(level, level + 1), winds)


def read_networks(
    folder: Location, spec: NetworkSpec, owned: slice | None = None
) -> Networks | None:
    """Read the networks of a finished training.

    Args:
        folder: The training's folder.
        spec: The networks that were trained.
        owned: The part of `spec.centers` to read. The default is all.

    Returns:
        The networks, or None if they did not improve on the linear model.

    Raises:
        ConfigError: A user's module cannot be imported, or no longer fits the weights.
    """
    history = History.read(folder / "training.json")
    if not history.best_step:
        return None
    owned = owned or slice(0, len(spec.centers))
    weights = read_pieces(folder / "networks", history.pieces, spec.group_range(owned))
    spec.require_matching(weights, folder / "networks")
    return Networks(spec, owned, weights)


def read_generator(
    folder: Location, layout: Layout, variables: Sequence[str], settings: Step2, levels: range
) -> Generator:
    """Read some fine levels of a generative Step 2, from the first one on."""
    specs = {level: generator_spec(layout, variables, settings, level) for level in levels}
    linear = {j: read_fitted(LinearLevel, level_folder(folder, j), "linear") for j in levels}
    found = {j: read_networks(level_folder(folder, j), specs[j]) for j in levels}
    networks = {level: one for level, one in found.items() if one}
    return Generator(read_fitted(Standardizer, folder, "units"), specs, linear, networks)


def read_downscaler(
    folder: Location, layout: Layout, names: Sequence[str], settings: Step2
) -> Downscaler | Generator:
    """Read all of Step 2 from its folder."""
    if settings.generative:
        return read_generator(folder, layout, names, settings, layout.fine_levels)
    variables = len(names)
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
    return Downscaler(layout, units, settings.sequential, ridges, networks, noises)
