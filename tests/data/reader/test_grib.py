"""GRIB files that the tests build with ecCodes: several fields a message, step types, damage."""

import io
import pickle

import fsspec
import numpy as np
import pytest

from raywx.data.reader.addresses import Address
from raywx.data.reader.formats import identify
from raywx.data.reader.grib_framing import messages, split_fields
from raywx.errors import InputError
from tests.data.reader.mutations import mutations, outcomes
from tests.data.reader.test_netcdf import every_array
from tests.data.reader.traffic import served
from tests.data.reader.weather import assert_same, read, records, truth, values, weather

eccodes = pytest.importorskip("eccodes")
U, V, T = 131, 132, 130
FIELD = np.arange(13 * 24.0).reshape(13, 24)


def message(parameter, field=FIELD, edition=2, **keys):
    rings, columns = field.shape
    handle = eccodes.codes_grib_new_from_samples(f"regular_ll_pl_grib{edition}")
    settings = {
        "Ni": columns,
        "Nj": rings,
        "latitudeOfFirstGridPointInDegrees": 90,
        "latitudeOfLastGridPointInDegrees": -90,
        "longitudeOfFirstGridPointInDegrees": 0,
        "longitudeOfLastGridPointInDegrees": 360 - 360 / columns,
        "iDirectionIncrementInDegrees": 360 / columns,
        "jDirectionIncrementInDegrees": 180 / (rings - 1),
        "dataDate": 20010101,
        "dataTime": 0,
        "paramId": parameter,
        "level": 850,
        "bitsPerValue": 24,
    }
    for key, value in (settings | keys).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, field.ravel())
    data = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return data


def sections(data):
    """The sections of a GRIB 2 message of one field, by number."""
    found, at = {}, 16
    while at < len(data) - 4:
        length = int.from_bytes(data[at : at + 4], "big")
        found[data[at + 4]] = data[at : at + length]
        at += length
    return found


def joined(singles, repeated_from, reuse_bitmap=False):
    """One message of several fields, each later one with its sections from `repeated_from` on."""
    body = b""
    for position, single in enumerate(singles):
        own = {2: b"\0\0\0\5\2"} | sections(single)
        if position and reuse_bitmap:
            own[6] = b"\0\0\0\6\6\xfe"
        body += b"".join(own[n] for n in range(repeated_from if position else 1, 8))
    return singles[0][:8] + (len(body) + 20).to_bytes(8, "big") + body + b"7777"


def winds(**keys):
    """For each of three times, the messages of u and of v."""
    data = weather(truth(3), winds=True)
    return [
        [message(p, data[n].values[i], dataTime=600 * i, **keys) for p, n in ((U, "u"), (V, "v"))]
        for i in range(3)
    ]


@pytest.mark.parametrize("repeated_from", [2, 3, 4])
def test_u_and_v_in_one_message(tmp_path, repeated_from):
    (tmp_path / "a").write_bytes(b"".join(joined(pair, repeated_from) for pair in winds()))
    (record,) = records(tmp_path / "a")
    assert_same(values(pickle.loads(pickle.dumps(record))), truth(3), 1e-5)


def test_a_bitmap_that_a_later_field_reuses(tmp_path):
    pairs = winds(bitmapPresent=1)
    (tmp_path / "a").write_bytes(b"".join(joined(pair, 4, reuse_bitmap=True) for pair in pairs))
    assert_same(read(tmp_path / "a"), truth(3), 1e-5)

    holed = [message(p, np.where(FIELD == 7, 9999, FIELD), bitmapPresent=1) for p in (U, V)]
    (tmp_path / "b").write_bytes(joined(holed, 4, reuse_bitmap=True))
    assert (np.isnan(every_array(tmp_path / "b")["v"]) == (FIELD == 7)).all()


def test_levels_and_grids_that_change_within_a_message(tmp_path):
    coarse = FIELD[::2, ::2]
    singles = [message(T), message(T, FIELD + 1, level=500), message(U, coarse)]
    (tmp_path / "a").write_bytes(joined(singles, 3))
    arrays = every_array(tmp_path / "a")
    assert arrays["t/level"].tolist() == [500, 850]
    assert_same(arrays["t"][0], np.stack([FIELD + 1, FIELD]), 1e-6)
    assert_same(arrays["u"][0, 0], coarse, 1e-6)


def test_later_fields_do_not_rename_the_arrays_of_first_ones(tmp_path):
    (tmp_path / "a").write_bytes(joined([message(T), message(T, typeOfLevel="hybrid")], 4))
    assert {name for name in every_array(tmp_path / "a") if "/" not in name} == {"t", "t_hybrid"}


def cell_methods(path, *singles):
    path.write_bytes(b"".join(singles))
    variables = identify(Address(str(path), {})).header.variables
    return [v.attrs.get("cell_methods") for name, v in variables.items() if "/" not in name]


@pytest.mark.parametrize(
    ("edition", "step_type", "steps", "expected"),
    [
        (2, "instant", ["6"], "time: point"),
        (2, "accum", ["0-6", "6-12"], "time: sum (interval: 6 hours)"),
        (2, "accum", ["0-6", "0-12"], "time: sum"),
        (2, "avg", ["24-48"], "time: mean (interval: 24 hours)"),
        (2, "max", ["5-6"], "time: maximum (interval: 1 hour)"),
        (2, "min", ["30m-60m"], "time: minimum (interval: 30 minutes)"),
        (1, "accum", ["3-6"], "time: sum (interval: 3 hours)"),
    ],
)
def test_step_types_become_cell_methods(tmp_path, edition, step_type, steps, expected):
    singles = [message(T, edition=edition, stepType=step_type, stepRange=step) for step in steps]
    assert cell_methods(tmp_path / "a", *singles) == [expected]


def test_means_and_instants_of_the_same_times_are_separate_arrays(tmp_path):
    singles = (
        message(T, edition=1, stepRange="6"),
        message(T, edition=1, stepType="avg", stepRange="0-6"),
    )
    expected = ["time: point", "time: mean (interval: 6 hours)"]
    assert cell_methods(tmp_path / "a", *singles) == expected


def test_a_remote_file_is_indexed_in_few_requests(s3):
    field = np.random.default_rng(0).normal(size=(181, 360))
    data = b"".join(message(T, field, dataTime=100 * hour) for hour in range(12))
    fsspec.filesystem("s3").pipe(f"{s3}/a.grib", data)
    with served() as requests:
        header = identify(Address(f"{s3}/a.grib", {})).header
    assert header.variables["t"].shape == (12, 1, 181, 360)
    assert len(requests) <= 4


def framed(path):
    data = path.read_bytes()
    found = messages(io.BytesIO(data), len(data), str(path))
    return [field for start, whole in found for field in split_fields(whole, start, str(path))]


def test_damaged_framing_gives_whole_fields_or_a_refusal(tmp_path):
    data = b"header\r\n" + joined(winds()[0], 3) + bytes(9) + message(T, edition=1)
    (tmp_path / "whole").write_bytes(data)
    assert len(framed(tmp_path / "whole")) == 3
    starts = [8, 16, data.rindex(b"GRIB") + 4]
    starts += [data.index(part) for single in winds()[0] for part in sections(single).values()]
    offsets = [start + i for start in starts for i in range(8)]
    found = outcomes(framed, tmp_path / "a", mutations(data, offsets, 400, 3))
    assert 0 < found.count(None) < len(found)
    for field in (field for fields in found for field in fields or ()):
        assert (field[:4], field[-4:]) == (b"GRIB", b"7777")


def test_a_long_grib_1_message_counts_in_units_of_120_bytes(tmp_path):
    long = b"GRIB" + (2**23 + 3).to_bytes(3, "big") + b"\1" + b"\0\0\x1c" + bytes(297) + b"7777"
    (tmp_path / "a").write_bytes(long + long)
    assert framed(tmp_path / "a") == [long, long]


@pytest.mark.slow
@pytest.mark.parametrize("edition", [1, 2])
def test_a_damaged_message_is_read_or_refused(tmp_path, edition):
    data = message(T, edition=edition)
    found = outcomes(every_array, tmp_path / "a", mutations(data, range(180), 150, 4))
    assert 0 < sum(arrays is None for arrays in found) < len(found)


def test_a_constant_field_that_claims_a_huge_grid(tmp_path):
    data = bytearray(message(T, np.ones((13, 24))))
    at = data.index(sections(bytes(data))[3])
    for offset, count in ((6, 2**30), (30, 2**15), (34, 2**15)):
        data[at + offset : at + offset + 4] = count.to_bytes(4, "big")
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match="claims a grid of 32,768 x 32,768 points"):
        every_array(tmp_path / "a")


@pytest.mark.parametrize(
    ("sample", "section", "offset", "damage"),
    [
        ("reduced_gg_pl_32_grib1", 2, 0, b"\xff\xff\xff"),  # The grid section's length.
        ("reduced_gg_pl_32_grib1", 2, 34, b"\0\1"),  # A ring of one point.
        ("sh_pl_grib1", 4, 15, b"\xff\xff\xff"),  # The truncation of the unpacked harmonics.
        ("regular_ll_pl_grib2", 4, 17, b"\xff"),  # The unit of the forecast step.
    ],
)
def test_damage_that_would_crash_or_hang_eccodes(tmp_path, sample, section, offset, damage):
    handle = eccodes.Message(eccodes.codes_grib_new_from_samples(sample))
    data, at = bytearray(handle.get_buffer()), handle.get(f"offsetSection{section}") + offset
    data[at : at + len(damage)] = damage
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match="corrupt"):
        every_array(tmp_path / "a")
