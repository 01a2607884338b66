"""Find the messages in a GRIB file, and the fields in a message, without decoding either."""

from collections.abc import Iterator
from typing import IO

from raywx.data.reader.addresses import DAMAGED
from raywx.errors import InputError

_SCAN = 2**12
_END = b"7777"
# GRIB 2: the sections that may follow each one. After a field's data, in section 7, another field
# may begin at section 2, 3 or 4, and it shares the earlier sections.
_NEXT_SECTIONS = {0: (1,), 1: (2, 3), 2: (3,), 3: (4,), 4: (5,), 5: (6,), 6: (7,), 7: (2, 3, 4)}
_SHORTEST_SECTION = {1: 21, 2: 5, 3: 14, 4: 9, 5: 11, 6: 6, 7: 5}
_BITMAP_FOLLOWS, _EARLIER_BITMAP = 0, 254
# GRIB 1 states lengths in three bytes. ECMWF sets their top bit to count in units of 120 bytes.
_LONG_MESSAGE = 2**23


def messages(stream: IO[bytes], size: int, name: str) -> Iterator[tuple[int, bytes]]:
    """The offset and bytes of each message. Bulletin headers and padding may lie between."""
    position = 0
    while position < size:
        stream.seek(position)
        block = stream.read(_SCAN + 20)
        skip = block.find(b"GRIB", 0, _SCAN + 3)
        if skip < 0:
            position += _SCAN
            continue
        position += skip
        data = _message_at(stream, position, block[skip : skip + 16], size - position)
        if data is None:
            raise InputError(f"{name}: is truncated in the message at byte {position:,}; {DAMAGED}")
        yield position, data
        position += len(data)


def _message_at(stream: IO[bytes], position: int, head: bytes, remaining: int) -> bytes | None:
    def ends_at(length: int) -> bool:
        if not 12 <= length <= remaining:
            return False
        stream.seek(position + length - 4)
        return stream.read(4) == _END

    first_edition = head[7:8] == b"\x01"
    length = int.from_bytes(head[4:7] if first_edition else head[8:16], "big")
    if first_edition and length > _LONG_MESSAGE and not ends_at(length):
        least = max(0, (length - _LONG_MESSAGE - 1) * 120 - 4)
        stream.seek(position + min(least, remaining))
        found = stream.read(128).find(_END)
        length = least + found + 4 if found >= 0 else 0
    # The end is checked first, so that a damaged length never decides how much is read.
    if not ends_at(length):
        return None
    stream.seek(position)
    return stream.read(length)


def split_fields(message: bytes, start: int, name: str) -> Iterator[bytes]:
    """Each field of a message, as a message of its own. `start` and `name` are for errors.

    ecCodes decodes only the first field of a message that it is given in memory.
    """
    corrupt = InputError(f"{name}: has a corrupt GRIB message at byte {start:,}; {DAMAGED}")
    if message[7] == 1 and _first_edition_is_whole(message):
        yield message
        return
    if message[7] != 2:
        raise corrupt
    view, end = memoryview(message), len(message) - 4
    sections: dict[int, memoryview] = {}
    position, previous, bitmap = 16, 0, None
    while position < end:
        length, number = int.from_bytes(view[position : position + 4], "big"), view[position + 4]
        if number not in _NEXT_SECTIONS[previous]:
            raise corrupt
        if not _SHORTEST_SECTION[number] <= length <= end - position:
            raise corrupt
        section = view[position : position + length]
        if number == 6 and section[5] == _BITMAP_FOLLOWS:
            bitmap = section
        elif number == 6 and section[5] == _EARLIER_BITMAP:
            if bitmap is None:
                raise corrupt
            section = bitmap
        sections[number] = section
        position, previous = position + length, number
        if number == 7:
            parts = [sections[n] for n in sorted(sections)]
            total = 16 + sum(map(len, parts)) + 4
            yield b"".join([view[:8], total.to_bytes(8, "big"), *parts, _END])
    if previous != 7:
        raise corrupt


def _first_edition_is_whole(message: bytes) -> bool:
    """Whether a GRIB 1 message's sections lie within it. ecCodes crashes if they do not."""
    flags = int.from_bytes(message[15:16], "big")
    # The least lengths of the product, grid and bitmap sections, of which two are optional.
    position, shortest = 8, [28] + [32] * bool(flags & 0x80) + [6] * bool(flags & 0x40)
    for least in shortest:
        length = int.from_bytes(message[position : position + 3], "big")
        if length < least:
            return False
        position += length
    # In a very long message, the data section states a correction in place of its length.
    data_length = int.from_bytes(message[position : position + 3], "big")
    return position + max(data_length, 11) <= len(message) - 4
