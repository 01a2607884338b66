"""The reference, the raw GCM and a model's output on the output grid, read when they are needed."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from raywx.data.reader import MemberReader
from raywx.evaluation.data import FieldSource
from raywx.inference.gridded import with_speed
from raywx.inference.manifest import Manifest, Stage
from raywx.inference.predictor import Predictor
from raywx.models.downscale.downscaler import Key
from raywx.sphere import harmonics
from raywx.sphere.frame import cutoff
from raywx.store.wavelets import WaveletStore


def chunks(manifest: Manifest, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """A range of times, cut so that the working arrays stay small."""
    size = manifest.chunk_steps
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def on_grid(manifest: Manifest, fields: np.ndarray) -> np.ndarray:
    """(point, variable, time) to (time, variable, lat, lon), with any wind speed."""
    fields = (with_speed(fields) if manifest.winds else fields).T
    return np.ascontiguousarray(fields).reshape(*fields.shape[:2], *map(len, manifest.grid))


def reference_source(predictor: Predictor, store: WaveletStore, stage: Stage) -> FieldSource:
    """The reference, at the wavelet levels of a stage."""
    manifest = predictor.manifest
    centers = slice(len(manifest.layout if stage == "full" else manifest.layout.coarse))

    def read(start: int, stop: int) -> np.ndarray:
        parts = (store.read(centers, *chunk) for chunk in chunks(manifest, start, stop))
        return np.concatenate([on_grid(manifest, predictor.synthesis(part)) for part in parts])

    return FieldSource(read, store.times)


def gcm_source(manifest: Manifest, reader: MemberReader, stage: Stage) -> FieldSource:
    """The raw GCM, from its files, because its wavelet stores lack the finer scales."""
    top = 2 ** (manifest.fine_level if stage == "full" else manifest.coarse_level)
    limit = min(top, reader.band_limit)
    gain = cutoff(np.arange(limit) / top)[harmonics.degrees(limit)]

    def read(start: int, stop: int) -> np.ndarray:
        parts = []
        for batch in reader.harmonics(start, stop, limit):
            fields = harmonics.synthesize(batch * gain, *manifest.grid)
            if sources := manifest.wind_sources:
                vorticity, divergence = (batch[:, i] * gain for i in sources)
                u, v = harmonics.synthesize_winds(vorticity, divergence, *manifest.grid)
                fields = with_speed(np.concatenate([fields, u[:, None], v[:, None]], axis=1))
            parts.append(fields.astype(np.float32))
        return np.concatenate(parts)

    return FieldSource(read, reader.times)


def model_source(predictor: Predictor, store: WaveletStore, key: Key) -> FieldSource:
    """The full output for the GCM member in `store`, with the noise of `key`."""
    manifest, coefficients = predictor.manifest, partial(store.read, slice(None))

    def read(start: int, stop: int) -> np.ndarray:
        parts = []
        for chunk in chunks(manifest, start, stop):
            stretch = predictor.debias(coefficients, store.times, *chunk, "full")
            (fields,) = predictor.fields(stretch, "full", [key])
            parts.append(on_grid(manifest, fields))
        return np.concatenate(parts)

    return FieldSource(read, store.times)
