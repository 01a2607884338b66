"""catalogue.json: what a catalogue holds, how it was made, and whether it is complete.

A catalogue only grows at its end, and this file is written last. A reader that keeps to the counts
and parts listed here therefore never sees half of an extension.
"""

from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from raywx.errors import StorageError
from raywx.store.storage import Location

RECORD = "catalogue.json"


class EventDefinition(BaseModel):
    """What counts as an event and as a year. docs/catalogue.md gives the definitions."""

    variable: str
    units: str
    extreme: Literal["high", "low"] = "high"
    window_hours: float = 72
    quantile: float = 0.98
    min_severity: float = 0
    first_month: int = 1
    last_month: int = 12
    # Whether a value is the sum over the window that ends at its time, as for rain.
    summed: bool = False

    @property
    def sign(self) -> int:
        """1 for high extremes and -1 for low ones, so that `sign * value` is larger when worse."""
        return 1 if self.extreme == "high" else -1

    @property
    def months(self) -> list[int]:
        """The months that a catalogue year holds, in order."""
        count = (self.last_month - self.first_month) % 12 + 1
        return [(self.first_month - 1 + i) % 12 + 1 for i in range(count)]


class Part(BaseModel):
    """A pair of Parquet files, in events/ and footprints/, with the events of some whole years."""

    name: str
    events: int
    first_event: int
    last_event: int


class MemberRecord(BaseModel):
    """One GCM member's share of the catalogue."""

    fingerprint: str = ""
    # Ranges of calendar years that the catalogue holds, with both ends included.
    years: list[tuple[int, int]] = []
    # Years that were left out because some of their times are missing.
    part_years: int = 0
    # The stores of its kept fields, from the catalogue's root.
    fields: list[str] = []


class SourceRecord(BaseModel):
    """One entry of `catalogue.gcm`. Its position among the sources seeds its noise."""

    key: str
    name: str
    # Its paths and globs as the config last gave them, without secrets.
    paths: list[str] = []
    members: dict[int, MemberRecord] = {}
    # Why some or all of its years are missing.
    failures: list[str] = []


class CatalogueRecord(BaseModel):
    # A hash of the model and the settings. Only years with the same key belong together.
    key: str
    definition: EventDefinition
    lat: list[float]
    lon: list[float]
    realisations: int = 1
    years: int = 0
    parts: list[Part] = []
    # The columns of the years' table that are climate indices.
    indices: list[str] = []
    sources: list[SourceRecord] = []
    # False while a job has sources to go through, and after it was killed.
    finished: bool = False
    # The largest anomaly of the GCM, as a multiple of the largest in training, and where it was.
    largest_anomaly: dict[str, Any] = {}
    warnings: list[str] = []
    provenance: dict[str, Any] = {}

    @property
    def failures(self) -> list[str]:
        return [failure for source in self.sources for failure in source.failures]

    @property
    def complete(self) -> bool:
        return self.finished and not self.failures

    @property
    def events(self) -> int:
        return sum(part.events for part in self.parts)

    @property
    def subsample_steps(self) -> list[dict[str, Any]]:
        """How a subsample was made, from its first step to its last. Other catalogues have none."""
        steps, step = [], self.provenance.get("subsample")
        while step:
            steps.append(step)
            step = step.get("previous")
        return steps[::-1]

    @property
    def simulated_years(self) -> float:
        """How many simulated years the catalogue holds, or as a subsample stands for."""
        steps = self.subsample_steps
        return steps[0]["represented_years"] if steps else self.years

    @classmethod
    def read(cls, root: Location) -> "CatalogueRecord":
        file = root / RECORD
        if not file.exists():
            raise StorageError(
                f"{root}: is no catalogue (it has no {RECORD}); name a folder that "
                "`raywx catalogue` or `raywx subsample` wrote"
            )
        try:
            return cls.model_validate(file.read_record("catalogue"))
        except ValidationError as error:
            first = error.errors()[0]
            raise file.damaged(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None

    def write(self, root: Location) -> None:
        values = {"complete": self.complete, **self.model_dump(mode="json")}
        (root / RECORD).write_record("catalogue", values)
