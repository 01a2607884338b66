"""Fit a stage's calibrations, from samples of the reference and of the model's output."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from raywx.execution.pool import WorkerPool
from raywx.inference.manifest import Manifest, Stage
from raywx.inference.parts import write_fitted
from raywx.models.arrays import join
from raywx.models.calibration import Calibration, CalibrationEstimate
from raywx.models.cell_calibration import CellCalibration, CellSample, SharedFit
from raywx.models.debias.linear import Series
from raywx.models.debias.shrinkage import NEIGHBORHOOD, Average, on_grids
from raywx.store.storage import Location
from raywx.store.wavelets import WaveletStore, center_chunks
from raywx.training.tasks import Member

HOLE = float(np.finfo(np.float32).min)  # stands for NaN, since a store holds only numbers
_ANCHOR_VALUES, _ANCHORS = 2**24, (128, 1024)  # the sample that the dependence is fitted on
_FEWEST_HARMONICS = 2  # a cell's own annual cycle, unlike a bias, is seldom a single wave


@dataclass(frozen=True)
class Sample:
    """Some of a member's times on the output grid. The store's "centers" are the grid's points.

    Its variables are the synthesised ones, uncalibrated. More follow for those that are calibrated
    to cells: the reference's own values, or a GCM's trends and then its raw fields.
    """

    member: Member
    pieces: list[tuple[int, int]]
    store: WaveletStore

    def series(self, points: slice | np.ndarray) -> Series:
        index = np.concatenate([np.arange(*piece) for piece in self.pieces])
        compared = self.member.roles.both[index]
        return Series(self.store.read(points), self.store.times, compared, np.ones_like(compared))


def fit_points(
    manifest: Manifest, samples: list[Sample], pool: WorkerPool, stage: Stage, folder: Location
) -> None:
    """Fit and write the calibrations. `samples` are the reference's, then each GCM member's."""
    chunks = center_chunks(manifest.points)
    if manifest.to_levels:
        fit = partial(_estimate, manifest, samples)
        estimate = join(pool.map(f"{stage} calibration, fit", fit, chunks))
        write_fitted(folder, "calibration", Calibration.from_estimate(estimate, _average(manifest)))
    if manifest.to_cells:
        # The coarse levels alone have no fine scales whose dependence could be put right.
        (shared,) = pool.map(None, partial(_fit_shared, manifest, samples), [stage == "full"])
        fit_cells = partial(_fit_cells, manifest, samples, shared)
        write_fitted(
            folder, "cells", join(pool.map(f"{stage} calibration, cells", fit_cells, chunks))
        )
        write_fitted(folder, "dependence", shared.dependence)


def _average(manifest: Manifest) -> Average:
    """A smoother over the points that have data."""
    cells = manifest.sites.cells
    width = NEIGHBORHOOD * manifest.points_per_ring
    wraps = manifest.region.width == 360 and not cells.curvilinear
    smooth = on_grids([(cells.shape, width, wraps)])
    valid = manifest.valid[:, manifest.to_levels, None].astype(np.float32)
    if valid.all():
        return smooth
    total = np.maximum(smooth(valid), np.float32(1e-6))
    return lambda values: smooth(values * valid) / total


def _estimate(
    manifest: Manifest, samples: list[Sample], points: slice, device: torch.device
) -> CalibrationEstimate:
    reference, *output = (
        replace(series, values=series.values.take(manifest.to_levels, axis=1))
        for series in (sample.series(points) for sample in samples)
    )
    return CalibrationEstimate.fit(output, reference, manifest.step1.harmonics)


def _fit_shared(
    manifest: Manifest, samples: list[Sample], correct: bool, device: torch.device
) -> SharedFit:
    points = np.flatnonzero(manifest.valid[:, manifest.to_cells].any(1))
    values = len(manifest.to_cells) * sum(len(sample.store.times) for sample in samples)
    count = min(int(np.clip(_ANCHOR_VALUES // values, *_ANCHORS)), len(points)) if correct else 1
    anchors = np.sort(np.random.default_rng(0).choice(points, count, replace=False))
    sample = _cell_sample(manifest, samples, anchors)
    return SharedFit.fit(anchors, sample, correct)


def _fit_cells(
    manifest: Manifest,
    samples: list[Sample],
    shared: SharedFit,
    points: slice,
    device: torch.device,
) -> CellCalibration:
    sample = _cell_sample(manifest, samples, points)
    return CellCalibration.fit(sample, shared)


def _cell_sample(
    manifest: Manifest, samples: list[Sample], points: slice | np.ndarray
) -> CellSample:
    first, chosen = len(manifest.synthesised), manifest.to_cells
    reference, *members = (sample.series(points) for sample in samples)
    levels, cells = reference.values[:, chosen], reference.values[:, first:]
    known = cells != HOLE
    for i, bound in enumerate(manifest.cell_bounds):
        cells[:, i] = bound.modelled(cells[:, i]) if bound else cells[:, i]
    # A hole takes the sum of the levels, and the usual difference of its cell from that.
    detail = np.where(known, cells - levels, 0).sum(-1, keepdims=True)
    detail /= np.maximum(known.sum(-1, keepdims=True), 1)
    trends = [m.values[:, first : first + len(chosen)] for m in members]
    return CellSample(
        replace(reference, values=np.where(known, cells, levels + detail)),
        known,
        [replace(m, values=m.values[:, chosen] - t) for m, t in zip(members, trends, strict=True)],
        trends,
        [m.values[:, first + len(chosen) :] for m in members],
        manifest.cell_bounds,
        manifest.step1.harmonics and max(manifest.step1.harmonics, _FEWEST_HARMONICS),
    )
