"""Fields to levels 1 to 8, against pyssht's default back end."""

from typing import Any

import numpy as np
import pyssht

from benchmarks.timing import agreement, in_turns
from raywx.sphere import harmonics
from raywx.sphere.frame import WaveletFrame, center_axes, window


def with_pyssht(field: np.ndarray, levels: int) -> list[np.ndarray]:
    """The frame's analysis of one field (ring, column) on the last level's own grid."""
    spectrum = pyssht.forward(field, 2**levels, Reality=True)
    degree = np.sqrt(np.arange(len(spectrum))).astype(int)
    return [
        pyssht.inverse(spectrum[: 4**j] * window(j)[degree[: 4**j]], 2**j, Reality=True)
        for j in range(1, levels + 1)
    ]


def transform(quick: bool, device: object) -> dict[str, Any]:
    """pyssht reads only McEwen-Wiaux grids, so both sides start from one."""
    levels, count = (6, 2) if quick else (8, 16)
    frame, (lat, lon), rng = WaveletFrame(levels), center_axes(levels), np.random.default_rng(0)
    degree = harmonics.degrees(2**levels)
    spectra = rng.standard_normal((count, len(degree), 2)) @ [1, 1j]
    fields = harmonics.synthesize(
        np.where(np.arange(len(degree)) < 2**levels, spectra.real, spectra), lat, lon
    )
    expected = np.concatenate([level.ravel() for level in with_pyssht(fields[0], levels)])
    found = np.concatenate([level[0].ravel() for level in frame.analyze(fields, lat, lon)])
    error = agreement("the transform", expected, found, 1e-9)
    slow, fast = in_turns(
        [
            lambda: [with_pyssht(field, levels) for field in fields],
            lambda: frame.analyze(fields, lat, lon),
        ],
        1 if quick else 5,
    )
    return {
        "ratio": slow / fast,
        "pyssht_ms_per_field": 1e3 * slow / count,
        "raywx_ms_per_field": 1e3 * fast / count,
        "difference": error,
    }
