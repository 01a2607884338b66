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
from raywx.sphere.regions import Layout
from raywx.store.streaming import coefficients
from raywx.store.wavelets import WaveletStore


def chunks(manifest: Manifest, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """A range of times, cut so that the working arrays stay small."""
    size = manifest.chunk_steps
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def on_grid(manifest: Manifest, fields: np.ndarray) -> np.ndarray:
    """(point, variable, time) to (time, variable, lat, lon), with any wind speed."""
    fields = manifest.sites.on_axes(with_speed(fields) if manifest.winds else fields).T
    return np.ascontiguousarray(fields).reshape(*fields.shape[:2], *map(len, manifest.grid))


def _levels(manifest: Manifest, stage: Stage) -> Layout:
    return manifest.layout if stage == "full" else manifest.layout.coarse


def reference_source(
    predictor: Predictor, store: WaveletStore, reader: MemberReader, stage: Stage
) -> FieldSource:
    """The reference that a stage is calibrated to: its own cells, or its wavelet levels."""
    manifest = predictor.manifest
    centers = slice(len(_levels(manifest, stage)))

    def read(start: int, stop: int) -> np.ndarray:
        parts = (
            predictor.gridder.reference_fields(
                store.read(centers, *chunk), reader.select(slice(*chunk))
            )
            for chunk in chunks(manifest, start, stop)
        )
        return np.concatenate([on_grid(manifest, part) for part in parts])

    return FieldSource(read, store.times)


def gcm_source(predictor: Predictor, reader: MemberReader, stage: Stage) -> FieldSource:
    """The raw GCM, from its files, because its wavelet stores lack the finer scales."""
    manifest = predictor.manifest
    if not (manifest.domain or manifest.bounds or manifest.on_reference):
        return _global_gcm_source(manifest, reader, stage)

    def read(start: int, stop: int) -> np.ndarray:
        batches = coefficients(reader.select(slice(start, stop)), _levels(manifest, stage))
        return np.concatenate([on_grid(manifest, predictor.gridder.level_sum(b)) for b in batches])

    return FieldSource(read, reader.times)


def _global_gcm_source(manifest: Manifest, reader: MemberReader, stage: Stage) -> FieldSource:
    """The same straight from the harmonics, which is faster where no mask or bound applies."""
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
    manifest, stored = predictor.manifest, partial(store.read, slice(None))

    def read(start: int, stop: int) -> np.ndarray:
        parts = []
        for chunk in chunks(manifest, start, stop):
            stretch = predictor.debias(stored, store.times, *chunk, "full")
            (fields,) = predictor.fields(stretch, "full", [key])
            parts.append(on_grid(manifest, fields))
        return np.concatenate(parts)

    return FieldSource(read, store.times)
