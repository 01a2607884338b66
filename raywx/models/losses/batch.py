"""The windows that a loss is computed on, with the masks and matrices that it needs."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from raywx.data.split import HANN, SEGMENT

WHOLE_YEAR = -1
_FEWEST_IN_A_SEASON = 32


class Batch:
    """Some windows of a folded series, and which of their steps count.

    Args:
        valid: (window, step), over all windows. False marks padding.
        seasons: (window, step), from 0 to 3, or None if quantiles are not compared by season.
        device: Where the losses will be computed.
        chosen: The windows in this batch, or None for all.
        draws: For networks that read noise, the window of it that each chosen window gets.

    Attributes:
        weights: (window, step). They average over the valid steps.
        groups: The flat positions of the valid steps, for the whole year and for each season.
        segments: The weight of each Welch segment's transform; 0 if it holds padding.
        fourier: The matrix that takes a window to its segments' Fourier coefficients.
    """

    def __init__(
        self,
        valid: np.ndarray,
        seasons: np.ndarray | None,
        device: torch.device,
        chosen: np.ndarray | None = None,
        draws: np.ndarray | None = None,
    ) -> None:
        self.draws = None if draws is None else torch.tensor(draws, device=device)
        pick = slice(None) if chosen is None else chosen
        valid = valid[pick]
        self.windows = None if chosen is None else torch.tensor(chosen, device=device)
        self.shape = valid.shape
        self.weights = torch.tensor(valid / valid.sum(), dtype=torch.float32, device=device)

        groups = {WHOLE_YEAR: valid}
        if seasons is not None:
            groups |= {season: valid & (seasons[pick] == season) for season in range(4)}
        self.groups = {
            key: torch.tensor(np.flatnonzero(mask), device=device)
            for key, mask in groups.items()
            if key == WHOLE_YEAR or mask.sum() >= _FEWEST_IN_A_SEASON
        }

        # A segment counts if its last step is real, since padding only ever ends a window.
        whole = valid[:, SEGMENT - 1 :: SEGMENT // 2].T.reshape(-1)
        self.has_segments = bool(whole.any())
        share = np.sqrt(whole / max(whole.sum(), 1))
        self.segments = torch.tensor(share, dtype=torch.float32, device=device)
        basis = _fourier_basis(valid.shape[1])
        self.fourier = torch.tensor(basis, dtype=torch.float32, device=device)

    def take(self, series: Tensor, axis: int = -2) -> Tensor:
        """Select this batch's windows from a series that holds all windows on `axis`."""
        return series if self.windows is None else series.index_select(axis, self.windows)


@cache
def _fourier_basis(steps: int) -> np.ndarray:
    """(frequency and part and segment, step): remove a segment's mean, taper it, transform it.

    White noise gets power 1. One matrix for the whole window spares copying the segments out.
    """
    waves = np.fft.rfft(np.diag(HANN) @ (np.eye(SEGMENT) - 1 / SEGMENT), axis=0)[1:]
    starts = range(0, steps - SEGMENT + 1, SEGMENT // 2)
    basis = np.zeros((len(waves), 2, len(starts), steps))
    for i, start in enumerate(starts):
        basis[:, :, i, start : start + SEGMENT] = np.stack([waves.real, waves.imag], 1)
    return basis.reshape(-1, steps) / np.linalg.norm(HANN)
