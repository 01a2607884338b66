from raywx.sphere import harmonics


def analyze_winds(u, v, grid, band_limit):
    """The harmonics of vorticity and divergence, from winds on one grid."""
    resolved = min(band_limit, grid.band_limit)
    east, north = (harmonics.project(wind, grid, resolved, wind=True) for wind in (u, v))
    return [harmonics.resize(h, band_limit) for h in harmonics.winds_from_projections(east, north)]
