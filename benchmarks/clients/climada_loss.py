"""Compute losses with CLIMADA. Run it with CLIMADA's Python: climada_loss.py EXPORT EXPOSURE.

EXPOSURE is a CSV with the columns lat, lon and value. The last line printed is JSON.
"""

import importlib.util
import json
import sys
from pathlib import Path
from types import ModuleType

import pandas as pd

if importlib.util.find_spec("osgeo") is None:
    # GDAL has no wheel. CLIMADA imports it at the start, but needs it only for night-light images.
    sys.modules["osgeo"] = ModuleType("osgeo")
    vars(sys.modules["osgeo"])["gdal"] = None

from climada.engine import ImpactCalc
from climada.entity import Exposures, ImpactFunc, ImpactFuncSet
from climada.hazard import Hazard


def main(export: Path, exposure_file: Path) -> None:
    hazard = Hazard.from_hdf5(export / "hazard.hdf5")
    hazard.check()
    kind = hazard.haz_type
    functions = ImpactFuncSet(
        [
            ImpactFunc(kind, number, rows.intensity.values, rows.mdd.values, rows.paa.values)
            for number, rows in pd.read_csv(export / "impact_functions.csv").groupby(
                "impact_fun_id"
            )
        ]
    )
    functions.check()

    places = pd.read_csv(exposure_file)
    exposure = Exposures(lat=places.lat.values, lon=places.lon.values, value=places.value.values)
    exposure.assign_centroids(hazard)
    function_ids = pd.read_csv(export / "centroids.csv").impact_fun_id.values
    exposure.gdf[f"impf_{kind}"] = function_ids[exposure.gdf[f"centr_{kind}"]]

    impact = ImpactCalc(exposure, functions, hazard).impact(assign_centroids=False)
    dates = sorted(hazard.get_event_date())
    result = {
        "aal": float(impact.aai_agg),
        "events": hazard.size,
        "worst_event": hazard.event_name[impact.at_event.argmax()],
        "dates": [dates[0], dates[-1]],
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
