"""Building and caching kernels, with a one-line kernel so that each build is quick."""

import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from raywx.models.networks import compiler

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("RAYWX_NO_COMPILE", raising=False)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(compiler, "_SOURCES", tmp_path)
    path = tmp_path / "probe.c"
    path.write_text("int answer(void) { return 1; }\n")
    compiler._load.cache_clear()
    yield path
    compiler._load.cache_clear()


def load_afresh():
    compiler._load.cache_clear()
    return compiler.load_kernel("probe")


def test_a_kernel_is_built_once_for_each_source(source, tmp_path):
    assert load_afresh().answer() == 1
    (built,) = (tmp_path / "cache").rglob("*.so")
    inode = built.stat().st_ino
    assert load_afresh().answer() == 1
    assert built.stat().st_ino == inode
    source.write_text("int answer(void) { return 2; }\n")
    assert load_afresh().answer() == 2


def test_simultaneous_builds_leave_one_file(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        assert [each.answer() for each in pool.map(lambda _: load_afresh(), range(3))] == [1] * 3
    assert len(list((tmp_path / "cache" / "raywx" / "kernels").iterdir())) == 1


def test_a_damaged_file_is_rebuilt(tmp_path, monkeypatch):
    load_afresh()
    (built,) = (tmp_path / "cache").rglob("*.so")
    folder = tmp_path / "other" / "raywx" / "kernels"
    folder.mkdir(parents=True, mode=0o700)
    (folder / built.name).write_bytes(b"")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert load_afresh().answer() == 1
    assert (folder / built.name).stat().st_size > 0


def test_an_unusable_home_falls_back_to_the_temporary_folder(source, tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setenv("HOME", str(source))
    assert load_afresh().answer() == 1
    assert list((tmp_path / "tmp").rglob("*.so"))


def test_folders_that_others_can_write_to_are_not_used(tmp_path):
    for folder in list(compiler._cache_folders()):
        folder.chmod(0o777)
    assert load_afresh().answer() == 1
    assert not list(tmp_path.rglob("*.so"))


@pytest.mark.parametrize("command", ["no-such-compiler", "cc --no-such-flag"])
def test_without_a_working_compiler_there_is_one_log_line(command, monkeypatch, caplog):
    monkeypatch.setenv("CC", command)
    assert compiler.load_kernel("probe") is None
    assert compiler.load_kernel("probe") is None
    (message,) = caplog.messages
    assert command in message
    assert "\n" not in message


def test_the_switch_builds_nothing_and_says_nothing(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("RAYWX_NO_COMPILE", "1")
    assert compiler.load_kernel("probe") is None
    assert not caplog.messages
    assert not (tmp_path / "cache").exists()
