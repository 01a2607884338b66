"""How far `apply` has written a Zarr store, so that the same command goes on from there."""

from dataclasses import astuple, dataclass

from raywx.data.storage import Location
from raywx.errors import StorageError
from raywx.inference.extent import Excess


@dataclass(frozen=True)
class Bookmark:
    """`key` is a hash of all that the output depends on. Only an unfinished store has a mark."""

    store: Location
    key: str

    @property
    def _file(self) -> Location:
        return self.store / "unfinished.json"

    def read(self) -> tuple[int, Excess]:
        """The times written so far, over all members. Refuses a store that is not this work's."""
        if not self.store.exists():
            return 0, Excess()
        if not self._file.exists():
            raise StorageError(
                f"{self.store}: exists already; name a new output. If it is one of the inputs, "
                "quote their glob, so that the shell leaves it whole"
            )
        values = self._file.read_record("apply")
        if values["key"] != self.key:
            raise StorageError(
                f"{self.store}: is the unfinished output of another input, model or seed; "
                "remove it or name another output"
            )
        return values["done"], Excess(*values["excess"])

    def write(self, done: int, excess: Excess) -> None:
        self._file.write_record("apply", {"key": self.key, "done": done, "excess": astuple(excess)})

    def remove(self) -> None:
        self._file.remove()
