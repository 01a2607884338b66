import pytest

from raywx.store.run_folder import RunFolder
from raywx.store.storage import Location


def test_the_marks_of_an_unfinished_output_never_outlive_its_chunks(tmp_path, monkeypatch):
    root = Location.from_path(tmp_path)
    RunFolder(root).adopt({"output/full.zarr": "first"}, {}, "seed: 0")
    for name in ("output/full.zarr/a/c/0", "generate/key/0-0-9.json"):
        (root / name).write(b"x")
    remove = Location.remove

    def killed_halfway(location):
        if location.name == "full.zarr":
            remove(location / "a/c/0")
            raise InterruptedError
        remove(location)

    monkeypatch.setattr(Location, "remove", killed_halfway)
    with pytest.raises(InterruptedError):
        RunFolder(root).adopt({"output/full.zarr": "second"}, {}, "seed: 1")
    assert not (root / "generate").exists()
