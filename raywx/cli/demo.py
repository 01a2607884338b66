"""The demo: small synthetic data, and the configs that run on it."""

from collections.abc import Sequence

import yaml

from raywx.config.loading import build_config, with_values
from raywx.config.schema import Config
from raywx.errors import StorageError
from raywx.progress import log
from raywx.store.lock import Lock
from raywx.store.run_folder import RunFolder
from raywx.store.storage import Location
from raywx.testing.synthetic import GCM, TRUTH, write_weather

_YEAR = 1460
_DATA = {  # climate, level, years
    "reference.zarr": (TRUTH, 5, 3),
    "gcm-1.zarr": (GCM, 4, 1),
    "gcm-2.zarr": (GCM, 4, 1),
    "gcm-test.zarr": (GCM, 4, 1),
}
_LONG_RUN, _LONG_YEARS, _REALISATIONS = "gcm-long.zarr", 10, 5
_CONFIG = {
    "variables": ["vorticity", "divergence"],
    "coarse_level": 4,
    "fine_level": 5,
    "region": {"lat": [35, 65], "lon": [-20, 30]},
    "gcm": {"train": ["gcm-1.zarr", "gcm-2.zarr"], "test": ["gcm-test.zarr"]},
    "reference": {"source": "reference.zarr", "train": [[2001, 2002]], "test": [[2003, 2003]]},
    "output": {"resolution": 2.5},
    "step1": {"steps": 40},
    "step2": {"steps": 40},
}


def demo_config(
    run_dir: str, overrides: Sequence[str] = (), absolute_run_dir: bool = False
) -> Config:
    """The demo's config. Its data, and a demo.yaml to start from, go in `run_dir`/demo-data."""

    def built(base: str) -> Config:
        values = {"run_dir": run_dir, **_CONFIG}
        return build_config(
            values, overrides, name="the demo", base=base, absolute_run_dir=absolute_run_dir
        )

    root = Location.from_path(built(".").run_dir)
    RunFolder(root).check()
    data = root / "demo-data"
    if data.names() and not (data / "SYNTHETIC").exists():
        raise StorageError(
            f"{data}: is not the demo's, which would overwrite it; use another folder"
        )
    if not (data / "demo.yaml").exists():
        with Lock(root).held("raywx demo"):
            log.info("making synthetic data in %s", data)
            (data / "SYNTHETIC").write(b"raywx made this data up. It is not real weather.\n")
            for seed, (name, (climate, level, years)) in enumerate(_DATA.items()):
                write_weather(data / name, climate, level, years * _YEAR, seed)
            values = {"run_dir": root.url, **_CONFIG}
            text = yaml.safe_dump(values, sort_keys=False, default_flow_style=None)
            (data / "demo.yaml").write(f"# The demo. Its data is synthetic.\n{text}".encode())
    return built(data.url)


def with_long_run(config: Config) -> Config:
    """The demo's config with a catalogue of a longer GCM run, which is made if it is missing."""
    root = Location.from_path(config.run_dir)
    store, done = root / "demo-data" / _LONG_RUN, root / "demo-data" / f"{_LONG_RUN}.done"
    if not done.exists():
        with Lock(root).held("raywx demo"):
            log.info("making %d more years of the synthetic GCM", _LONG_YEARS)
            steps = _LONG_YEARS * _YEAR + 4 * (_LONG_YEARS // 4)  # with the leap days
            write_weather(store, GCM, _DATA["gcm-test.zarr"][1], steps, len(_DATA))
            done.write(b"")
    has_noise = config.step2.noise and config.fine_level > config.coarse_level
    has_winds = {"vorticity", "divergence"} <= set(config.variables)
    values = {
        "gcm": [store.url],
        "realisations": _REALISATIONS if has_noise else 1,
        "variable": "wind_speed" if has_winds else config.variables[0],
    }
    chosen = config.catalogue.model_fields_set
    return with_values(config, {f"catalogue.{k}": v for k, v in values.items() if k not in chosen})
