"""Maps: snapshots, seasonal means, wavelet levels and the movie."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle

from raywx.evaluation.data import Fields, WaveletLevel
from raywx.evaluation.metrics import missing
from raywx.evaluation.report.figures.canvas import INK, WIDTH, Quantity, as_webp, blank
from raywx.evaluation.report.figures.projection import Projection
from raywx.evaluation.seasons import SEASONS

FRAMES = 32
# Titled maps of (lat, lon), by row. None leaves a panel empty.
MapRows = list[list[tuple[str, np.ndarray | None]]]


@dataclass(frozen=True)
class MapPlotter:
    """Draws one variable's maps."""

    projection: Projection
    quantity: Quantity

    def snapshots(self, columns: dict[str, Fields], paired: bool) -> str:
        """Maps of each record at its strongest anomaly and at one other time.

        The last column is the reference. If it is not `paired` in time with the others, it is
        shown at the same time of year.
        """
        records = list(columns.values())
        source = records[-1] if paired else records[-2]
        values = source.values[:, self.quantity.index]
        strongest = _strongest_anomaly(values)
        maps: MapRows = []
        for time in (strongest, (strongest + len(values) // 2) % len(values)):
            times = [time] * len(records)
            if not paired:
                times[-1] = _same_time_of_year(records[-1], source, time)
            maps.append(
                [
                    (f"{name}\n{_date(record, at)}", record.values[at, self.quantity.index])
                    for (name, record), at in zip(columns.items(), times, strict=True)
                ]
            )
        return as_webp(self._draw(maps, self._scale(maps))[0])

    def seasonal_means(self, rows: dict[str, list[Fields]]) -> str:
        """A row for each record, and a column for each season that any of them holds."""
        means = {name: self._season_means(members) for name, members in rows.items()}
        seasons = [s for s in SEASONS if any(s in by_season for by_season in means.values())]
        maps = [[(f"{name}, {s}", means[name].get(s)) for s in seasons] for name in rows]
        return as_webp(self._draw(maps, self._scale(maps))[0])

    def levels(self, levels: list[WaveletLevel]) -> str:
        """A snapshot of each wavelet level on its own color scale, raywx above the reference."""
        maps: MapRows = []
        across = -(-len(levels) // -(-len(levels) // (3 if self.projection.aspect < 0.6 else 6)))
        for first in range(0, len(levels), across):
            maps += [[], []]
            for level in levels[first : first + across]:
                both = np.array([level.raywx_snapshot, level.reference_snapshot])
                both = both[:, self.quantity.index] / self.quantity.factor
                size = float(np.abs(np.nan_to_num(both)).max()) or 1.0
                output, target = both / size * self.quantity.factor
                maps[-2].append((f"level {level.level}, ±{size:.2g}\nraywx", output))
                maps[-1].append(("reference", target))
        label = f"share of the ± range, in {self.quantity.unit or 'the units of the variable'}"
        return as_webp(self._draw(maps, _colors(-1, 1), label)[0])

    def movie(self, columns: dict[str, Fields]) -> list[dict[str, str]]:
        """Consecutive frames around the strongest anomaly of the second-to-last column.

        The last column is the reference, at the same time of year where it can be.
        """
        *ours, reference = columns.values()
        start, stop = max(ours[-1].times.unbroken(), key=lambda run: run[1] - run[0])
        first, last = max(reference.times.unbroken(), key=lambda run: run[1] - run[0])
        count = min(FRAMES, stop - start, last - first)
        values = ours[-1].values[start:stop, self.quantity.index]
        peak = start + _strongest_anomaly(values)
        begin = int(np.clip(peak - count // 2, start, stop - count))
        other = int(np.clip(_same_time_of_year(reference, ours[-1], begin), first, last - count))
        clips = [
            record.values[at : at + count, self.quantity.index]
            for record, at in zip(columns.values(), [begin] * len(ours) + [other], strict=True)
        ]
        scale = self._scale([[("", clip) for clip in clips]])
        maps: MapRows = [[(name, clip[0]) for name, clip in zip(columns, clips, strict=True)]]
        figure, images = self._draw(maps, scale)
        # A global frame is twice as tall and busier, and would double the size of the report.
        dpi = 96 if figure.get_figheight() < 5 else 64
        frames = []
        for frame in range(count):
            for image, clip in zip(images, clips, strict=True):
                image.set_data(self._to_rgba(clip[frame], scale))
            label = (
                f"{_date(ours[-1], begin + frame)} (reference: {_date(reference, other + frame)})"
            )
            frames.append({"uri": as_webp(figure, dpi=dpi, quality=55), "label": label})
        return frames

    def _season_means(self, members: list[Fields]) -> dict[str, np.ndarray]:
        values = np.concatenate([member.values[:, self.quantity.index] for member in members])
        season = np.concatenate([member.times.season() for member in members])
        return {SEASONS[s]: missing.mean(values[season == s]) for s in np.unique(season)}

    def _scale(self, maps: MapRows) -> ScalarMappable:
        values = np.concatenate([f.ravel() for row in maps for _, f in row if f is not None])
        return _colors(
            *np.nan_to_num(missing.quantiles(values / self.quantity.factor, [0.001, 0.999]))
        )

    def _to_rgba(self, field: np.ndarray, scale: ScalarMappable) -> np.ndarray:
        return scale.to_rgba(self.projection.image(field / self.quantity.factor), bytes=True)

    def _draw(
        self, maps: MapRows, scale: ScalarMappable, label: str | None = None
    ) -> tuple[Figure, list[AxesImage]]:
        if self.projection.aspect < 0.6 and len(maps[0]) == 4:
            # Four wide maps side by side would be too small to read.
            maps = [half for row in maps for half in (row[:2], row[2:])]
        columns, gap = len(maps[0]), 0.1
        width = min((WIDTH - gap) / columns - gap, 2.7 / self.projection.aspect)
        height = width * self.projection.aspect
        title_heights = [0.14 + 0.16 * len(row[0][0].splitlines()) for row in maps]
        top = total = sum(title_heights) + len(maps) * height + 0.75
        figure, images = blank(total), []
        margin = (WIDTH - columns * (width + gap) + gap) / 2
        # One axes in inches holds every map: making axes is most of matplotlib's time.
        ax = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(0, total), autoscale_on=False)
        ax.set_axis_off()
        for row, title_height in zip(maps, title_heights, strict=True):
            top -= title_height + height
            for column, (title, field) in enumerate(row):
                left = margin + column * (width + gap)
                ax.text(left, top + height + 0.03, title, fontsize=8.5, va="bottom")
                if field is None:
                    ax.text(left + width / 2, top + height / 2, "no data", ha="center")
                    continue
                extent = left, left + width, top, top + height
                pixels = self._to_rgba(field, scale)
                images.append(ax.imshow(pixels, extent=extent, origin="lower", aspect="auto"))
                coast = self.projection.coast * (width, height) + (left, top)
                (line,) = ax.plot(*coast.T, color=INK, linewidth=0.45)
                line.set_clip_path(Rectangle((left, top), width, height, transform=ax.transData))
        bar = figure.add_axes((0.35, 0.47 / total, 0.3, 0.1 / total))
        bar.grid(False)
        figure.colorbar(scale, bar, orientation="horizontal", label=label or self.quantity.label)
        return figure, images


def _colors(low: float, high: float) -> ScalarMappable:
    """Diverging about zero for a field of both signs, else sequential."""
    if low < 0 < high:
        limit = max(-low, high)
        return ScalarMappable(Normalize(-limit, limit), colormaps["RdBu_r"])
    return ScalarMappable(Normalize(low, high if high > low else low + 1), colormaps["YlOrRd"])


def _strongest_anomaly(values: np.ndarray) -> int:
    """The time at which (time, lat, lon) is furthest from its mean."""
    return int(np.fmax.reduce(np.abs(values - missing.mean(values)), (1, 2), initial=0).argmax())


def _same_time_of_year(record: Fields, other: Fields, time: int) -> int:
    apart = record.times.year_phase() - other.times[time : time + 1].year_phase()
    return int(np.abs((apart + 0.5) % 1 - 0.5).argmin())


def _date(record: Fields, time: int) -> str:
    return record.times.label(time).replace("T", " ")
