"""Grids, harmonics, the wavelet frame, regions and cones. Arrays only."""
