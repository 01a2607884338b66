"""A commented starting config, from the user's own files."""

import json
import os
import warnings
from collections.abc import Sequence

import numpy as np

from raywx.config.sources import Source
from raywx.config.training import Step1, Step2
from raywx.data.reader import AbsentError, Conventions, MemberReader, open_source, refuse_monthly
from raywx.data.times import TimeAxis, duration_label
from raywx.errors import InputError, RaywxWarning, StorageError
from raywx.sphere.domain import MAX_REGIONAL_LEVEL
from raywx.sphere.grids import Grid
from raywx.store.storage import Location

_TEST_SHARE = 0.25
# A GCM's finest degrees are mostly its diffusion, and the paper stops at level 8.
_MOST_COARSE, _MOST_FINE = 5, 8
_TEMPLATE = """\
# Made by `raywx init`. Inputs are relative to this file, and run_dir to where you run raywx.
# docs/config.md lists every key.
run_dir: {run_dir}
variables: {variables}

# Level j holds spherical degrees below 2**j. The GCM has {gcm_grid},
# and the reference {reference_grid}.
coarse_level: {coarse}
fine_level: {fine}

# A name, or a box such as {{lat: [25, 50], lon: [-100, -65]}}. null is {everywhere}.
region: {region}

# A time step of {step}. Each entry is one member; the test members become the outputs.
gcm:
  train:
{train}
  test:
{test}

# Periods include both ends. Validation times are set aside from the training ones.
reference:
  source: {reference}
  train: [{reference_train}]
  test: [{reference_test}]

output:
  grid: {grid}  # `reference` is the reference's own, and `regular` has output.resolution
  realisations: 1  # full fields to draw from each test member
  winds: false  # true adds u, v and wind_speed, given vorticity and divergence

step1: {{steps: {step1_steps}}}  # 0 keeps the linear correction alone
step2: {{steps: {step2_steps}}}
"""


def init(
    config: str,
    gcm: Sequence[str],
    reference: Sequence[str],
    variables: Sequence[str],
    vertical_level: str | None,
) -> str:
    """Write a config that fits the given files.

    Args:
        config: Where to write it. The file must not exist.
        gcm: A path or glob for each GCM run. The last member is for testing.
        reference: The reference's paths or globs.
        variables: The variables to model. The default is vorticity and divergence.
        vertical_level: The vertical level to choose in the files that have it.

    Returns:
        A line that tells the user what to do next.

    Raises:
        RaywxError: If the files are unusable, or `config` exists.
    """
    target = Location.from_path(config)
    if target.exists():
        raise StorageError(f"{target}: exists already; name a new file with --out")
    variables = " ".join(variables).replace(",", " ").split() or ["vorticity", "divergence"]

    def spelled(path: str) -> str:
        place = Location.from_path(path)
        near = place.is_local and target.is_local and not os.path.isabs(os.path.expanduser(path))
        return os.path.relpath(place.url, target.parent.url) if near else place.url

    def opened(*paths: str) -> tuple[dict[str, object], list[MemberReader]]:
        """The source as the config will spell it, and its members."""
        source = Source(path=[Location.from_path(path).url for path in paths])
        try:
            # The level is for the files that have it: a reference may be at 10 m all the same.
            readers = open_source(source, variables, level=1, like=Conventions({}, vertical_level))
        except AbsentError as error:
            raise InputError(f"{error}, or choose other variables with --variable") from None
        refuse_monthly(readers[0])
        names = [spelled(path) for path in paths]
        entry: dict[str, object] = {"path": names if names[1:] else names[0]}
        if readers[0].conventions.vertical_level and readers[0].conventions.found_at:
            entry["vertical_level"] = vertical_level
        return entry, readers

    members = [
        (entry | ({"member": reader.member} if readers[1:] else {}), reader)
        for entry, readers in map(opened, gcm)
        for reader in readers
    ]
    if len(members) > 1:
        train, test = [entry for entry, _ in members[:-1]], [members[-1][0]]
    else:
        train, test = ([members[0][0] | {"period": period}] for period in _periods(members[0][1]))
    source, (reference_record, *_) = opened(*reference)
    if vertical_level and not any("vertical_level" in e for e in (source, *train, *test)):
        warnings.warn(
            f"no file states the vertical level {vertical_level}, so the config does not choose "
            "it; make sure that the files are at the level that you mean",
            RaywxWarning,
            stacklevel=2,
        )
    coarsest = min((reader for _, reader in members), key=lambda reader: reader.band_limit)
    regional = coarsest.regional or reference_record.regional
    coarse, fine = (_box_levels if regional else _global_levels)(coarsest, reference_record)
    periods = _periods(reference_record)
    text = _TEMPLATE.format(
        run_dir=_flow(f"runs/{target.name.rsplit('.', 1)[0]}"),
        variables=_flow(variables),
        gcm_grid=describe_grid(coarsest),
        reference_grid=describe_grid(reference_record),
        everywhere="wherever both have data" if regional else "the globe, at far more cost",
        region="null" if regional else "western-europe",
        grid="reference" if regional else "regular",
        step1_steps=Step1().steps,
        step2_steps=Step2().steps,
        coarse=coarse,
        fine=fine,
        step=duration_label(members[0][1].times.step),
        train="\n".join(f"    - {_flow(entry)}" for entry in train),
        test="\n".join(f"    - {_flow(entry)}" for entry in test),
        reference=_flow(source),
        reference_train=_flow(periods[0]),
        reference_test=_flow(periods[1]),
    )
    target.write(text.encode())
    return f"wrote {config}. {'Next' if regional else 'Set its region, then'}: raywx check {config}"


def describe_grid(reader: MemberReader) -> str:
    """The resolution of a member's grid, and its size if it is regional."""
    piece = next(iter(reader.streams.values())).pieces[0]
    if isinstance(piece.grid, Grid):
        return f"degrees below {reader.band_limit}" + (" with a mask" if reader.regional else "")
    rows, columns = piece.grid.shape
    return f"{rows} x {columns} cells of {piece.grid.spacing:.3g} degrees"


def _global_levels(gcm: MemberReader, reference: MemberReader) -> tuple[int, int]:
    """The coarse and the fine level."""
    fine = min(reference.band_limit.bit_length() - 1, _MOST_FINE)
    return max(min(gcm.band_limit.bit_length() - 1, fine - 1, _MOST_COARSE), 1), fine


def _box_levels(gcm: MemberReader, reference: MemberReader) -> tuple[int, int]:
    """The finest level that the GCM's cells resolve whole, and the reference's finest."""
    fine = min(reference.band_limit.bit_length() - 1, MAX_REGIONAL_LEVEL)
    spacing = max(p.cells.spacing for stream in gcm.streams.values() for p in stream.pieces)
    whole = min(int(180 / spacing + 0.5), gcm.band_limit).bit_length() - 1
    return max(min(whole, fine - 1), 1), fine


def _flow(value: object) -> str:
    """One line of YAML. A source with nothing but a path is that path."""
    if isinstance(value, dict):
        items = ", ".join(f"{key}: {_flow(item)}" for key, item in value.items())
        return _flow(value["path"]) if len(value) == 1 else f"{{{items}}}"
    return json.dumps(value, ensure_ascii=False)


def _periods(reader: MemberReader) -> tuple[list[str], list[str]]:
    """Training and test periods: the last quarter is for testing, in whole years if possible."""
    times: TimeAxis = reader.times
    if len(times) < 2:
        raise InputError(
            f"{reader.name}: is too short: it holds a single time; give a longer record"
        )
    cut = int(len(times) * (1 - _TEST_SHARE))
    years = np.flatnonzero(np.diff(times.year())) + 1
    if len(years) and len(times) * times.step > 700 * 86400:
        cut = int(years[np.abs(years - cut).argmin()])
    labels = [times.label(index) for index in (0, cut - 1, cut, len(times) - 1)]
    # A daily reference takes the GCM's hour, which a period that ends at its own might leave out.
    ends = [label.partition("T")[0] if times.step % 86400 == 0 else label for label in labels]
    return ends[:2], ends[2:]
