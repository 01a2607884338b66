"""The variance of each wavelet level on the output grid, for a model and for the reference."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from raywx.data.split import spread
from raywx.inference.predictor import Predictor
from raywx.models.downscale.downscaler import Key
from raywx.models.operations import download
from raywx.store.wavelets import WaveletStore

_STEPS = 2920  # a level's variance over a region converges within a year


@dataclass(frozen=True)
class LevelVariance:
    """Statistics of each wavelet level's field, as (level, point, variable), from level 1 on.

    Attributes:
        variance: The variance in time.
        first: The field at the first time.
    """

    variance: np.ndarray
    first: np.ndarray

    @classmethod
    def from_reference(cls, predictor: Predictor, store: WaveletStore) -> "LevelVariance":
        pieces = spread(
            store.times, np.ones(len(store.times), bool), predictor.manifest.chunk_steps, _STEPS
        )
        return cls._accumulate(predictor, (store.read(slice(None), *piece) for piece in pieces))

    @classmethod
    def from_model(
        cls, predictor: Predictor, members: Sequence[tuple[WaveletStore, np.ndarray, Key]]
    ) -> "LevelVariance":
        """From GCM members, each with a mask of the times to use and a key for its noise."""
        total = sum(int(mask.sum()) for _, mask, _ in members)

        def pieces() -> Iterator[np.ndarray]:
            for i, (store, mask, key) in enumerate(members):
                most, offset = -(-_STEPS * int(mask.sum()) // total), i / len(members)
                for piece in spread(
                    store.times, mask, min(predictor.manifest.chunk_steps, 384), most, offset
                ):
                    stretch = predictor.debias(
                        partial(store.read, slice(None)), store.times, *piece, "full"
                    )
                    levels = next(predictor.coefficients(stretch, "full", [key]))
                    levels[: len(stretch.trend)] += stretch.trend
                    yield download(levels[..., stretch.keep])

        return cls._accumulate(predictor, pieces())

    @classmethod
    def _accumulate(cls, predictor: Predictor, pieces: Iterable[np.ndarray]) -> "LevelVariance":
        layout, count = predictor.manifest.layout, 0
        first: dict[int, np.ndarray] = {}
        sums = {level: np.zeros((2, 1, 1)) for level in layout.patches}
        for coefficients in pieces:
            count += coefficients.shape[-1]
            for level in layout.patches:
                fields = predictor.synthesis.level(level, coefficients[layout.span(level)])
                fields -= first.setdefault(level, fields[..., 0].copy())[..., None]
                sums[level] = sums[level] + [
                    fields.sum(-1, np.float64),
                    (fields**2).sum(-1, np.float64),
                ]
        mean, square = np.stack(list(sums.values()), axis=1) / count
        return cls((square - mean**2).clip(0), np.stack(list(first.values())))
