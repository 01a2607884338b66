"""From wavelet coefficients to finished fields on the output grid."""

from collections.abc import Iterable, Iterator

import numpy as np

from raywx.data.times import TimeAxis
from raywx.errors import InputError
from raywx.inference import parts
from raywx.inference.manifest import Manifest, Stage
from raywx.models.calibration import Calibration
from raywx.sphere.rings import Synthesis
from raywx.store.storage import Location


class Gridder:
    """The part of a trained model that follows the two steps: synthesis and calibration.

    Args:
        root: The run folder.
        manifest: The model's description, which names the folders of its parts.
    """

    def __init__(self, root: Location, manifest: Manifest) -> None:
        self._root, self._manifest = root, manifest
        self.synthesis = Synthesis(manifest.layout, *manifest.grid, manifest.wind_sources)
        self._calibrations: dict[Stage, Calibration | None] = {}

    def _calibration(self, stage: Stage) -> Calibration | None:
        if stage not in self._calibrations:
            # A stage is missing from the parts only while its calibration is being fitted.
            folder = self._manifest.parts.get(stage) if self._manifest.calibrate else None
            self._calibrations[stage] = (
                parts.read_fitted(Calibration, self._root / folder, "calibration")
                if folder
                else None
            )
        return self._calibrations[stage]

    def fields(
        self,
        results: Iterable[np.ndarray],
        trend: np.ndarray,
        times: TimeAxis,
        keep: slice,
        stage: Stage,
    ) -> Iterator[np.ndarray]:
        """Yield calibrated fields (point, variable, time) at the kept times, for each result.

        Args:
            results: Coefficients (center, variable, time) at `times`, without their trend.
            trend: The trend's coarse coefficients at `times`.
            times: The times that are wanted, with the margins that the calibration needs.
            keep: The part of `times` that is wanted.
            stage: The stage that made the results.

        Raises:
            InputError: The output overflows, because the GCM's values are far too large.
        """
        calibration = self._calibration(stage)
        trend = self.synthesis(trend[..., keep])
        for coefficients in results:
            fields = self.synthesis(coefficients)
            if calibration:
                fields = calibration(fields, times)
            fields = fields[..., keep] + trend
            _require_finite(fields, times[keep])
            yield fields

    def raw_fields(self, raw: np.ndarray) -> np.ndarray:
        """The modelled variables (point, variable, time) of coarse coefficients."""
        return self.synthesis(raw)[:, : raw.shape[1]]


def with_speed(fields: np.ndarray) -> np.ndarray:
    """Append the wind speed on axis 1, whose last two variables are u and v."""
    return np.concatenate([fields, np.hypot(fields[:, -2:-1], fields[:, -1:])], axis=1)


def _require_finite(fields: np.ndarray, times: TimeAxis) -> None:
    if not np.isfinite(fields).all():
        bad = int(np.isfinite(fields).all((0, 1)).argmin())
        raise InputError(
            f"the output overflows near {times.label(bad)}: the GCM is far beyond any weather "
            "there; check its units and fill values"
        )
