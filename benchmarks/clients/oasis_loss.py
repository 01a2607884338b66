"""Compute losses with Oasis LMF. Run it with Oasis's Python: oasis_loss.py EXPORT EXPOSURE.

EXPOSURE is a CSV with the columns lat, lon and value. First Oasis's `csvtobin` validates each CSV
file, and must make the same bytes as raywx did. The last line printed is JSON.
"""

import filecmp
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd


def run(folder: Path, tool: str, *arguments: object) -> None:
    command = [Path(sys.executable).with_name(tool), *arguments]
    subprocess.run([str(word) for word in command], cwd=folder, check=True, stdout=sys.stderr)


def check_files(export: Path, folder: Path, record: dict) -> list[str]:
    """Convert each CSV file with Oasis, and compare the result with the export's binary file."""
    conversions = {
        "footprint": ["footprint", "-x", "footprint.idx", "-n", "-m", record["intensity_bins"]],
        "events": ["eve"],
        "occurrence": ["occurrence", "-P", record["years"]],
        "periods": ["periods"],
        "damage_bin_dict": ["damagebin"],
        "vulnerability": ["vulnerability", "-d", record["damage_bins"]],
    }
    for name, arguments in conversions.items():
        run(folder, "csvtobin", *arguments, "-i", export / f"{name}.csv", "-o", f"{name}.bin")
    names = ["footprint.idx", *(f"{name}.bin" for name in conversions)]
    same, different, missing = filecmp.cmpfiles(export, folder, names, shallow=False)
    if different or missing:
        raise SystemExit(f"Oasis converts these differently: {different + missing}")
    return same


def write_portfolio(export: Path, exposure_file: Path, folder: Path) -> None:
    """One item for each place, in its nearest area, and one summary of them all."""
    places, areas = pd.read_csv(exposure_file), pd.read_csv(export / "areaperil_dict.csv")
    offsets = [places[[axis]].to_numpy() - areas[axis].to_numpy() for axis in ("lat", "lon")]
    nearest, ids = areas.iloc[np.hypot(*offsets).argmin(1)], np.arange(1, len(places) + 1)
    tables = {
        "items": nearest[["areaperil_id", "vulnerability_id"]].assign(
            item_id=ids, coverage_id=ids, group_id=ids
        ),
        "coverages": pd.DataFrame({"coverage_id": ids, "tiv": places["value"]}),
        "correlations": pd.DataFrame({"item_id": ids, "hazard_group_id": ids}).assign(
            peril_correlation_group=0,
            damage_correlation_value=0,
            hazard_correlation_value=0,
            source_item_id=0,
        ),
        "gul_summary_xref": pd.DataFrame({"item_id": ids, "summary_id": 1, "summaryset_id": 1}),
    }
    summary_map = pd.DataFrame({"loc_id": ids, "item_id": ids, "building_id": 1})
    summary_map.to_csv(folder / "input/gul_summary_map.csv", index=False)
    for name, table in tables.items():
        table.to_csv(folder / "portfolio.csv", index=False)
        output = f"input/{name.replace('_', '')}.bin"
        run(folder, "csvtobin", name, "-i", "portfolio.csv", "-o", output)


def main(export: Path, exposure_file: Path) -> None:
    record = json.loads((export / "export.json").read_text())
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        checked = check_files(export, folder, record)
        shutil.copytree(export, folder / "static")
        for name in ("input", "work/losses"):
            (folder / name).mkdir(parents=True)
        for name in ("events", "occurrence", "periods"):
            shutil.copy(export / f"{name}.bin", folder / "input")
        write_portfolio(export, exposure_file, folder)

        run(folder, "evepy", 1, 1, "-o", "event_stream")
        sampling = ["-S", 1, "-L", 0, "--ignore-correlation", "--ignore-haz-correlation"]
        run(folder, "gulmc", *sampling, "-i", "event_stream", "-o", "loss_stream")
        run(folder, "summarypy", "-m", "-t", "gul", "-i", "loss_stream", "-1", "work/losses/P1.bin")
        run(folder, "aalpy", "-K", "losses", "-a", "aal.csv")
        losses = pd.read_csv(folder / "aal.csv").set_index("SampleType")["MeanLoss"]
    aal, sampled = losses[[1, 2]] * record["loss_multiplier"]
    print(json.dumps({"aal": aal, "sampled_aal": sampled, "identical_files": checked}))


if __name__ == "__main__":
    main(*(Path(path).resolve() for path in sys.argv[1:]))
