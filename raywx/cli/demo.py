"""The demo: small synthetic data, and the config that runs on it."""

from collections.abc import Sequence

import yaml

from raywx.config.loading import build_config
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
