import subprocess
import sys

import numpy as np
import pytest

from raywx.errors import ConfigError
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.points import CITIES, check_points, choose_points
from raywx.evaluation.report.figures.projection import Projection

LAT, LON = np.arange(35, 60.1, 2.5), np.arange(-15, 20.1, 2.5)


@pytest.mark.parametrize("lon", [LON, LON + 360, np.arange(0, 360, 2.5)])
def test_the_cities_are_found_whatever_the_origin_of_longitude(lon):
    points = {point.name: point for point in choose_points({}, LAT, lon)}
    assert list(points) == list(CITIES)
    assert (LAT[points["Dublin"].row], lon[points["Dublin"].column] % 360) == (52.5, 352.5)
    assert lon[points["London"].column] % 360 == 0


def test_a_region_without_cities_gets_spread_points():
    points = choose_points({}, -LAT[::-1], LON + 190)
    assert len({(point.row, point.column) for point in points}) == 9
    assert points[0].name == "37.5°S 180°W"


@pytest.mark.parametrize("at", [(2.35, 48.86), (50, 100), (float("nan"), 0)])
def test_a_point_outside_the_region_is_refused(at):
    with pytest.raises(ConfigError, match=r"evaluate.points: 'Site' at .* is outside"):
        check_points({"Paris": (48.86, 362.35), "Site": at}, LAT, LON)


def test_points_and_summary_import_nothing_heavy():
    code = (
        "import sys, raywx.evaluation.points, raywx.evaluation.report.summary; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"scipy", "matplotlib", "xarray", "torch", "ray"} & set(loaded.stdout.split())


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (LAT, LON + 360),
        (np.arange(-90, 91, 2.5), np.arange(0, 360, 2.5)),
        (np.arange(50, 91, 2.5), np.arange(-180, 180, 2.5)),
    ],
)
def test_the_coast_and_the_field_agree_on_where_ireland_is(lat, lon):
    projection = Projection(OutputGrid(lat, lon))
    field = np.outer(lat == 52.5, lon % 360 == 350).astype(float)
    image = projection.image(field)
    row, column = np.unravel_index(np.nanargmax(image), image.shape)
    spot = np.array([column / (image.shape[1] - 1), row / (image.shape[0] - 1)])
    assert np.nanmin(np.hypot(*(projection.coast - spot).T)) < 0.1 / len(lat) + 0.005
    assert np.nanmax(np.abs(np.diff(projection.coast, axis=0))) < 0.2
