"""A run folder's results, and the record of which config they belong to.

Work in progress and models live in folders named by a *key*: a hash of everything that they depend
on. A change therefore makes new folders and never reuses stale ones. Results have fixed names,
so run.json records their keys, and outdated ones move to `previous/`.
"""

import hashlib
import json
from typing import Any

from raywx.errors import StorageError
from raywx.progress import log
from raywx.store.config_change import describe_change
from raywx.store.storage import Location

PREVIOUS = "previous"
# Each result, and the file whose presence shows that it is complete.
RESULTS = {
    "output/debiased.zarr": "output/debiased.zarr/zarr.json",
    "output/full.zarr": "output/full.zarr/zarr.json",
    "scores.json": "scores.json",
    "report.html": "report.html",
    "model.json": "model.json",
}
_OWN_FILES = "config.yaml", "model.json", "scores.json", "report.html", "best.yaml"
_OWN_FOLDERS = "output", "headers", "prepared", "step1", "step2", "calibration", "generate", "tune"
OWN_NAMES = (*_OWN_FILES, *_OWN_FOLDERS, PREVIOUS)


def key_of(*values: Any) -> str:
    """A hash of JSON values. The numbers 2 and 2.0 hash alike."""
    numbers = json.loads(json.dumps(values), parse_float=_plain_number)
    return hashlib.sha256(json.dumps(numbers, sort_keys=True).encode()).hexdigest()[:16]


def _plain_number(text: str) -> float:
    return int(float(text)) if float(text).is_integer() else float(text)


class RunFolder:
    def __init__(self, root: Location) -> None:
        self.root, self._record = root, root / "run.json"

    def check(self) -> None:
        """Refuse a folder of a newer raywx, or one whose files a run would overwrite."""
        if self._record.exists():
            self._record.read_record("run")
        elif self.root.is_local and self.root.exists() and not self.root.is_folder():
            raise StorageError(f"{self.root}: is a file; run_dir must name a folder")
        elif taken := sorted(set(OWN_NAMES) & set(self.root.names())):
            raise StorageError(
                f"{self.root}: is no run folder, yet holds {', '.join(taken)}, which a run would "
                "overwrite; use another run_dir"
            )

    def state(self) -> dict[str, Any]:
        return (
            self._record.read_record("run")
            if self._record.exists()
            else {"keys": {}, "parts": {}, "moving": None}
        )

    def stored_config(self) -> str | None:
        """The YAML of the config that the folder was last used with, if it is a run folder."""
        if not self._record.exists():
            return None
        # A folder that has only been tuned in has its config in config.yaml alone.
        file = self.root / "config.yaml"
        return self.state().get("config") or (file.read().decode() if file.exists() else None)

    def create(self) -> None:
        self._record.write_record("run", self.state())

    def has(self, result: str) -> bool:
        return (self.root / RESULTS[result]).exists()

    def next_previous(self) -> str:
        """The next unused folder for outdated results, such as `previous/2`, from the root."""
        numbers = [int(name) for name in (self.root / PREVIOUS).names() if name.isdigit()]
        return f"{PREVIOUS}/{max(numbers, default=0) + 1}"

    def adopt(self, keys: dict[str, str], parts: dict[str, Any], config: str) -> None:
        """Switch the folder to a config. Outdated results move to `previous/` if they are finished.

        Args:
            keys: The key of each of RESULTS under this config.
            parts: The folders of this config's work, for `raywx status`.
            config: The config's YAML.
        """
        state = self.state()
        self._finish_move(state)
        stale = [name for name, key in state["keys"].items() if keys[name] != key]
        if any(name.startswith("output/") for name in stale):
            # These marks say which chunks of the outputs exist, so they must go before the chunks.
            (self.root / "generate").remove()
        if finished := [name for name in stale if self.has(name)]:
            place = self.next_previous()
            state["moving"] = {"to": place, "results": finished}
            self._record.write_record("run", state)
            self._finish_move(state)
            same_inputs = state["parts"].get("prepared") == parts.get("prepared")
            log.warning(
                "%s; moved the earlier %s to %s",
                describe_change(state["config"], config, stale, same_inputs),
                ", ".join(finished),
                self.root / place,
            )
        for name in stale:
            (self.root / name).remove()
        (self.root / "config.yaml").write(config.encode())
        self._record.write_record(
            "run", {"keys": keys, "parts": parts, "config": config, "moving": None}
        )

    def _finish_move(self, state: dict[str, Any]) -> None:
        if moving := state["moving"]:
            (self.root / moving["to"] / "config.yaml").write(state["config"].encode())
            for name in moving["results"]:
                (self.root / name).move(self.root / moving["to"] / name)
            state["moving"] = None
            self._record.write_record("run", state)
