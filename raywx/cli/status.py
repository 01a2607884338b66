"""The status command: it describes a run folder, and changes nothing in it."""

import time

from raywx.catalogue.record import RECORD, CatalogueRecord
from raywx.errors import StorageError
from raywx.progress import duration
from raywx.store.history import Checkpoints, History
from raywx.store.lock import BEAT_SECONDS, Lock, is_alive
from raywx.store.run_folder import PREVIOUS, RunFolder
from raywx.store.storage import Location
from raywx.tuning.sweep import Trial, table


def status(run_dir: str) -> str:
    """The text that says what is running in `run_dir`, and how far each stage has come."""
    root = Location.from_path(run_dir)
    if (root / RECORD).exists():
        return f"{root}: {_activity(root)}\n  {_catalogue(root)}"
    if not (root / "run.json").exists():
        raise StorageError(f"{root}: is no run folder (no run.json); give the config's run_dir")
    folder = RunFolder(root)
    parts = folder.state()["parts"]
    lines = [f"{root}: {_activity(root)}"]
    if parts:
        stores = [(root / store / "zarr.json").exists() for store in parts["prepared"]]
        rows = [("prepare", "done" if all(stores) else f"{sum(stores)} of {len(stores)} stores")]
        rows.append(("step1", _training(root / parts["step1"])))
        rows += [
            (f"step2, {name}", _training(root / parts["step2"] / name)) for name in parts["levels"]
        ]
        written = sum(file.endswith(".json") for file in (root / "generate").files())
        generated = folder.has("output/debiased.zarr") and folder.has("output/full.zarr")
        rows.append(
            (
                "generate",
                "done" if generated else f"{written} chunks written" if written else "not begun",
            )
        )
        rows.append(("evaluate", "done" if folder.has("scores.json") else "not done"))
        if (root / "catalogue" / RECORD).exists():
            rows.append(("catalogue", _catalogue(root / "catalogue")))
        lines += [f"  {name:<15} {state}" for name, state in rows]
    if earlier := (root / PREVIOUS).names():
        lines.append(f"Results of {len(earlier)} earlier config(s) are in {root / PREVIOUS}.")
    for key in (root / "tune").names():
        if trials := Trial.stored(root / "tune" / key):
            lines += ["", f"Sweep tune/{key}:", table(list(trials.values()))]
    return "\n".join(lines)


def _catalogue(root: Location) -> str:
    record = CatalogueRecord.read(root)
    state = f"{record.years:,} years, {record.events:,} events"
    if not record.finished:
        state += f"; {len((root / 'work' / 'done').names()):,} more stretches of years are done"
    return f"{state}; incomplete: {record.failures[0]}" if record.failures else state


def _activity(root: Location) -> str:
    _, holder = Lock(root).holder()
    if not holder or holder["released"]:
        return "no job is running"
    silent, alive = time.time() - holder["time"], is_alive(holder)
    if alive or (alive is None and silent < 8 * BEAT_SECONDS):
        return (
            f"`{holder['command']}` is running (process {holder['pid']} "
            f"on {holder['machine'].split()[0]})"
        )
    return (
        f"`{holder['command']}` was killed about {duration(silent)} ago; the same command resumes"
    )


def _training(folder: Location) -> str:
    history = History.from_folder(folder)
    if not history:
        return "not begun"
    if not history.scores:
        return "done, with no networks"
    state = f"done after {history.step} steps" if history.finished else f"at step {history.step}"
    if not history.finished and (saved := Checkpoints(folder).complete()):
        state += f" (checkpoint at {int(saved[0].name.split('-')[0])})"
    if history.losses:
        state += f"; loss {history.losses[0][1]:.4f} to {history.losses[-1][1]:.4f}"
    return (
        f"{state}; validation {history.scores[0][1]:.4f} to {history.best_score:.4f} "
        f"(keeps step {history.best_step})"
    )
