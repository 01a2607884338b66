"""Training tasks of any size, on synthetic coefficients that are made as they are read."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.signal

from raywx.config.regions import NAMED_REGIONS
from raywx.config.training import Step1, Step2
from raywx.data.split import split_gcm, split_reference
from raywx.data.times import TimeAxis
from raywx.inference.parts import debias_spec, downscale_spec, generator_spec
from raywx.models.climatology import Climatology
from raywx.models.debias.linear import LinearCorrection
from raywx.models.downscale.downscaler import Standardizer
from raywx.models.downscale.generator import LinearLevel
from raywx.models.downscale.noise import SteadyNoise
from raywx.sphere.regions import Layout, Region
from raywx.store.storage import Location
from raywx.store.wavelets import WaveletStore
from raywx.training.tasks import DebiasTask, DownscaleTask, GeneratorTask, Levels, Member

WESTERN_EUROPE = Region.between(**NAMED_REGIONS["western-europe"])
VARIABLES = ("vorticity", "divergence")
DECADE = 29_200  # 3-hourly steps


@dataclass(frozen=True)
class RedNoise(WaveletStore):
    """A store whose every series is AR(1) noise of unit variance."""

    seed: int = 0
    autocorrelation: float = 0.9

    def read(
        self, centers: np.ndarray | slice = slice(None), start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        chosen, shape = np.arange(self.centers)[centers], (len(self.variables), len(self.times))
        result = np.empty((len(chosen), *shape), np.float32)
        for center, series in zip(chosen, result, strict=True):
            np.random.default_rng([self.seed, center]).standard_normal(dtype=np.float32, out=series)
        b, a = np.array(
            [[np.sqrt(1 - self.autocorrelation**2), 0], [1, -self.autocorrelation]], np.float32
        )
        return (
            scipy.signal.lfilter(b, a, result)[..., start:stop]
            if len(chosen)
            else result[..., start:stop]
        )


def _store(layout: Layout, steps: int, seed: int, autocorrelation: float) -> RedNoise:
    times = TimeAxis(np.arange(steps) * 10_800, "noleap", 10_800)
    return RedNoise(Location("synthetic"), times, len(layout), VARIABLES, (), seed, autocorrelation)


def _reference(layout: Layout, steps: int) -> Member:
    store = _store(layout, steps, 0, 0.8)
    return Member(store, split_reference(store.times, None, "synthetic"))


def _identity_standardizer(layout: Layout) -> Standardizer:
    shape = len(layout), len(VARIABLES), 1
    return Standardizer(np.zeros(shape, np.float32), np.ones(shape, np.float32))


def debiasing(
    layout: Layout, settings: Step1, members: int, steps: int, reference_steps: int
) -> DebiasTask:
    """Step 1 with `members` that train on all their `steps`, and a short one that validates."""
    reference, standardizer = _reference(layout, reference_steps), _identity_standardizer(layout)
    stores = [_store(layout, steps, seed, 0.95) for seed in range(1, members + 1)]
    stores.append(_store(layout, max(steps // 10, 64), members + 1, 0.95))
    roles = split_gcm(
        [s.times for s in stores[:-1]], [stores[-1].times], reference.roles, "synthetic"
    )
    gcm = [Member(store, role) for store, role in zip(stores, roles, strict=True)]
    flat = Climatology(np.zeros((*standardizer.mean.shape[:2], 5), np.float32), standardizer.mean)
    spec, loaded_centers = debias_spec(layout, len(VARIABLES), settings), np.arange(len(layout))
    return DebiasTask(
        spec,
        0,
        gcm,
        "step 1",
        reference,
        loaded_centers,
        LinearCorrection(flat, flat, standardizer.scale),
        standardizer,
        0,
    )


def downscaling(layout: Layout, settings: Step2, steps: int) -> DownscaleTask:
    """Step 2 at the layout's last level, with no ridge regression."""
    reference, level = _reference(layout, steps), layout.fine_level
    spec = downscale_spec(layout, len(VARIABLES), settings, level)
    levels = Levels(layout, reference.store, _identity_standardizer(layout), {level: None})
    return DownscaleTask(spec, 0, [reference], f"step 2, level {level}", reference, levels)


def generating(layout: Layout, settings: Step2, steps: int) -> GeneratorTask:
    """The generative Step 2 at the layout's last level, with one GCM member."""
    spec = generator_spec(layout, VARIABLES, settings, layout.fine_level)
    held_out = replace(_store(layout, steps, 2, 0.8), centers=len(spec.patch))
    channels = tuple(map(str, range(spec.channels)))
    stores = [replace(held_out, variables=channels, seed=seed) for seed in (0, 1)]
    members = [Member(store, split_reference(store.times, None, "synthetic")) for store in stores]

    def identity(count: int) -> Standardizer:
        ones = np.ones((len(spec.patch), count, 1), np.float32)
        return Standardizer(0 * ones, ones)

    errors = held_out.read(stop=256).reshape(*spec.patch.shape, len(VARIABLES), -1)
    noise = SteadyNoise.fit(errors, held_out.times[:256])
    linear = LinearLevel(identity(spec.guides.channels), np.empty(0), noise)
    name, units = f"step 2, level {layout.fine_level}", identity(len(VARIABLES))
    return GeneratorTask(spec, 0, members, name, members[0], linear, held_out, units)
