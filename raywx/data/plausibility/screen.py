"""Watch a reader's fields as they are read, and judge them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from raywx.data.plausibility.boxes import box_summary
from raywx.data.plausibility.faults import Fault, distinct, judge
from raywx.data.plausibility.fields import FieldBatch
from raywx.data.plausibility.orientation import orientation_faults
from raywx.data.plausibility.quantities import WIND, PhysicalQuantity, identify
from raywx.data.plausibility.scales import Baseline, is_likelier_right, mismatch, true_units
from raywx.data.plausibility.summary import Moments, StreamSummary, Summary
from raywx.data.reader import MemberReader
from raywx.data.reader.pieces import Piece
from raywx.data.reader.survey import WINDS
from raywx.data.times import DAY, TimeAxis
from raywx.sphere import harmonics
from raywx.sphere.frame import window


def compared_level(coarse_level: int) -> int:
    """The finest wavelet level on which sources are compared. Every GCM resolves it well."""
    return min(coarse_level, 3)


@cache
def _power_weights(level: int) -> np.ndarray:
    """Takes squared harmonics to the spatial variance that wavelet levels 1 to `level` hold."""
    limit = 2**level
    share = sum(np.pad(window(j) ** 2, (0, limit - 2**j)) for j in range(1, level + 1))
    weights = np.asarray(share)[harmonics.degrees(limit)] / (4 * np.pi)
    weights[limit:] *= 2  # the negative orders are not stored
    weights[0] = 0
    return weights


class ValueScreen:
    """The checks of one member's values. Give it to `MemberReader.harmonics` as the observer.

    Args:
        reader: The member. The screen may be shown any of its times, in rising order.
        coarse_level: The run's coarse wavelet level.
        baseline: The data that the member should resemble, if any.
    """

    def __init__(
        self, reader: MemberReader, coarse_level: int, baseline: Baseline | None = None
    ) -> None:
        self.reader, self.baseline, self.summary = reader, baseline, Summary()
        self._level = compared_level(coarse_level)
        self._quantities = {key: identify(reader, key) for key in {*reader.streams, *reader.units}}

    def read(self, part: MemberReader) -> Iterator[int]:
        """Read some of the member's times for these checks alone. Yields each batch's length."""
        if part.domain:
            batches = (next(iter(batch.values())) for batch in part.fields(self))
            return (sum(len(fields) for _, fields in runs) for runs in batches)
        return map(len, part.harmonics(0, len(part.times), 2**self._level, self))

    def see_fields(self, key: str, piece: Piece, times: TimeAxis, stored: np.ndarray) -> None:
        quantity = self._quantities[key]
        if self.reader.domain:
            self.summary += box_summary(key, piece, times, stored, self.reader.domain, quantity)
            return
        fields, variable = FieldBatch.from_stored(piece, times, stored), key.removeprefix("wind:")
        # The harmonics of such a variable are not in its units, so its sample gives its size.
        moments = {key: Moments.from_sample(fields.sample)} if key in self.reader.powers else {}
        self.summary += Summary(
            {key: StreamSummary.from_fields(fields, variable, quantity)}, moments
        )

    def see_harmonics(self, batch: np.ndarray) -> None:
        large = harmonics.resize(batch, 2**self._level)
        means = large[..., 0].real / np.sqrt(4 * np.pi)
        spreads = np.sqrt((large.real**2 + large.imag**2) @ _power_weights(self._level))
        moments = {}
        for i, variable in enumerate(self.reader.units):
            if variable in self.reader.powers:
                continue
            mean, spread = means[:, i], spreads[:, i]
            kept = spread > 1e-9 * np.abs(mean)
            sums = float(mean[kept].sum()), float(np.log(spread[kept]).sum())
            pattern = large[kept, i].sum(axis=0, dtype=np.complex128).view(np.float64)
            moments[variable] = Moments(int(kept.sum()), *sums, tuple(pattern.tolist()))
        self.summary += Summary(moments=moments)

    def faults(self, finished: bool = True) -> list[Fault]:
        """The faults in what has been read. `finished` says that no more will be."""
        in_fields = [
            replace(fault, certain=False) if self._is_a_dry_spell(key) else fault
            for key, stream in self.summary.streams.items()
            for fault in stream.all_faults(finished)
        ]
        misplaced = self._misplaced() if finished else []
        return distinct([*in_fields, *self._mismatches(), *misplaced])

    def check(self) -> None:
        """Raise InputError if anything read so far is surely wrong."""
        judge(self.faults(finished=False))

    def finish(self) -> list[str]:
        """Like `check`, once all is read. Returns the warnings."""
        return judge(self.faults())

    def faults_of_baseline(self) -> list[str]:
        """The variables that differ from the baseline, where the baseline looks the wrong one."""
        if (baseline := self.baseline) is None:
            return []
        found = []
        for variable, scale in self.summary.scales.items():
            other, quantity = (
                baseline.scales.get(variable),
                self._compared_quantity(variable, baseline),
            )
            if other and mismatch(scale, other, quantity, baseline.same_model):
                found += [variable] if is_likelier_right(scale, other, quantity) else []
        return found

    def _misplaced(self) -> list[Fault]:
        baseline, times = self.baseline, self.reader.times
        read = min((sums.count for sums in self.summary.moments.values()), default=0)
        # A few fields show weather and not climate, and part of a record may lack some seasons.
        if baseline is None or baseline.patterns is None or read < max(40, 0.9 * len(times)):
            return []
        usual = baseline.patterns(times[:: max(1, len(times) // 997)])
        return list(orientation_faults(self.reader, self.summary, usual, baseline.name))

    def _compared_quantity(self, variable: str, baseline: Baseline) -> PhysicalQuantity:
        quantity, derived = self._quantities[variable], variable not in self.reader.streams
        # Models differ too much in their divergence for it to show winds in knots.
        if derived and (variable == "vorticity" or baseline.same_model):
            return replace(quantity, factors=WIND.factors)
        return quantity

    def _mismatches(self) -> Iterator[Fault]:
        if (baseline := self.baseline) is None:
            return
        for variable, scale in self.summary.scales.items():
            if variable not in baseline.scales:
                continue
            quantity = self._compared_quantity(variable, baseline)
            derived = variable not in self.reader.streams
            usual = baseline.scales[variable]
            found = mismatch(scale, usual, quantity, baseline.same_model)
            if found and self._is_a_spell(variable):
                # No spell is wet enough for a certain mismatch, but one can be dry enough.
                found = replace(found, certain=scale.mean > usual.mean) if found.certain else None
            if found:
                times, name = self.reader.times, variable.removeprefix("wind:")
                text = (
                    f"{self.reader.name}: {name} from {times.label(0)} to "
                    f"{times.label(len(times) - 1)} {found.words} {baseline.name}; "
                    f"{self._advice(variable, quantity, found.fix)}, or else check {baseline.name}"
                )
                yield Fault("mismatch", "u" if derived else name, text, found.certain)

    def _is_a_spell(self, variable: str) -> bool:
        """Whether this is under a year of rain in a box, whose mean shows only the weather."""
        if not (self.reader.domain and self._quantities[variable].intermittent):
            return False
        return self.summary.streams[variable].count * self.reader.times.step < 360 * DAY

    def _is_a_dry_spell(self, key: str) -> bool:
        """Whether a spell has no rain at all, where the baseline has some."""
        compared = self.baseline is not None and key in self.baseline.scales
        return compared and self.summary.streams[key].all_zero and self._is_a_spell(key)

    def _advice(
        self, variable: str, quantity: PhysicalQuantity, fix: tuple[float, float] | None
    ) -> str:
        keys = (variable,) if variable in self.reader.streams else WINDS
        pieces = [piece for key in keys for piece in self.reader.streams[key].pieces]
        wanted = WIND.units if keys == WINDS else quantity.units
        units = true_units(pieces[0].units, wanted, fix)
        if fix and fix[0] < 0:
            return "if its sign is wrong, multiply it by -1"
        if units is None or len({piece.units for piece in pieces}) > 1:
            return "make sure of its variable, its vertical level and its units"
        if not self.reader.files:
            return f"if its numbers are in {units}, set its units attribute to {units!r}"
        stated = ", ".join(f"{key.removeprefix('wind:')}: {units}" for key in keys)
        return f"if its numbers are in {units}, add `units: {{{stated}}}` to its source"
