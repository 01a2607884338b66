"""How far `apply` has written a Zarr store, so that the same command goes on from there."""

from dataclasses import astuple, dataclass

from raywx.data.plausibility import Fault
from raywx.errors import StorageError
from raywx.inference.training_range import RangeExceedance
from raywx.store.storage import Location


@dataclass(frozen=True)
class ResumeMarker:
    """The file unfinished.json in an output store. It is removed when the store is complete.

    Attributes:
        store: The output.
        key: A hash of all that the output depends on.
    """

    store: Location
    key: str

    @property
    def _file(self) -> Location:
        return self.store / "unfinished.json"

    def read(self) -> tuple[int, RangeExceedance, dict[int, list[Fault]]]:
        """Read how far an earlier attempt came.

        Returns:
            The number of times written over all members, how far they went beyond the training
            range, and the faults found in each member's values.

        Raises:
            StorageError: If the store is complete, or is from another input, model or seed.
        """
        if not self.store.exists():
            return 0, RangeExceedance(), {}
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
        faults = {row: [Fault(*f) for f in found] for row, found in values.get("faults", [])}
        return values["done"], RangeExceedance(*values["excess"]), faults

    def write(self, done: int, excess: RangeExceedance, faults: dict[int, list[Fault]]) -> None:
        rows = [
            (row, [astuple(fault) for fault in found]) for row, found in faults.items() if found
        ]
        self._file.write_record(
            "apply", {"key": self.key, "done": done, "excess": astuple(excess), "faults": rows}
        )

    def remove(self) -> None:
        self._file.remove()
