"""The few operations on series (..., time) in which generation spends its time.

Each is defined in torch, for any device, and none waits for the device. On a CPU, the same
operation in `networks/kernels/series.c` takes its place if there is a C compiler.
"""

import ctypes
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from raywx.models.networks.compiler import load_kernel
from raywx.models.networks.memory import aligned

Array = np.ndarray | Tensor
CPU = torch.device("cpu")
_LINE = 16  # floats in a cache line
# The values that a block of work should hold: a CPU's cache, or enough to keep a GPU busy.
_CPU_BLOCK, _GPU_BLOCK = 2**22, 2**26
# The multipliers of MurmurHash3's finaliser, as signed 32-bit integers.
_MIXERS = (16, 0x85EBCA6B - 2**32), (13, 0xC2B2AE35 - 2**32)


def upload(array: Array, device: torch.device) -> Tensor:
    """Return an array as a tensor on `device`. On a CPU it may share the array's memory."""
    if isinstance(array, np.ndarray):
        shareable = array.flags.writeable and min(array.strides, default=0) >= 0
        array = torch.from_numpy(array if shareable else array.copy())
    # A blocking copy would wait for all the work that the device has been given.
    return array.to(device, non_blocking=array.is_cpu)


def download(array: Array) -> np.ndarray:
    """Return a tensor as a NumPy array. This waits for the device."""
    return array if isinstance(array, np.ndarray) else array.cpu().numpy()


def block_values(device: torch.device) -> int:
    """How many working values to compute at once."""
    return _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK


def empty(*shape: int, device: torch.device) -> Tensor:
    """Return a contiguous float32 tensor. On a CPU it lies in huge pages, if the system has any."""
    if device.type == "cpu":
        return aligned(math.prod(shape)).view(shape)
    return torch.empty(shape, device=device)


def empty_series(*shape: int, device: torch.device) -> Tensor:
    """Return float32 series (..., time), each of which starts on a cache line."""
    lines = -(-shape[-1] // _LINE) | 1  # an odd number spreads the series over the cache
    return empty(*shape[:-1], lines * _LINE, device=device)[..., : shape[-1]]


def product(
    matrix: Tensor, values: Tensor, out: Tensor | None = None, onto: Tensor | None = None
) -> Tensor:
    """Return `onto + matrix @ values` for each item of a batch.

    Args:
        matrix: (item, row, depth), or (row, depth) for all items.
        values: (item, depth, time).
        out: Where to write the result (item, row, time).
        onto: What to add it to. It may be `out`.
    """
    matrix = matrix.expand(len(values), -1, -1)
    if out is None:
        out = empty_series(*matrix.shape[:2], values.shape[2], device=values.device)
    shape = len(values), matrix.shape[1], values.shape[2]
    if matrix.shape[2] != values.shape[1] or {out.shape, (out if onto is None else onto).shape} != {
        shape
    }:
        raise ValueError(f"{tuple(matrix.shape)} by {tuple(values.shape)} does not fit the result")
    if not values.shape[1] or not run_kernel("series.products", matrix, values, onto, out):
        if onto is None:
            torch.bmm(matrix, values, out=out)
        else:
            torch.baddbmm(onto, matrix, values, out=out)
    return out


def correlate(values: Tensor, taps: Tensor) -> Tensor:
    """Filter each item's series, at the times where every tap has a value.

        result[item, j, t] = sum over i and k of taps[item, i, j, k] * values[item, i, t + k]

    Args:
        values: (item, part, time). Real series have one part, and complex ones two.
        taps: (item, part, part, tap).
    """
    items, parts, steps = values.shape
    if taps.shape[:3] != (items, parts, parts) or parts > 2 or steps < taps.shape[3]:
        raise ValueError(f"the taps {tuple(taps.shape)} do not fit {tuple(values.shape)}")
    out = empty_series(items, parts, steps - taps.shape[3] + 1, device=values.device)
    if run_kernel("series.correlate", taps.flatten(1, 2), values, out):
        return out
    # One group for each series avoids cuDNN, which would round to TF32 on recent GPUs.
    terms = torch.conv1d(
        values.flatten(0, 1)[None], taps.flatten(0, 2)[:, None], groups=items * parts
    ).view(items, parts, parts, -1)
    return terms[:, 0] if parts == 1 else terms.sum(1)


def add_interpolated(values: Tensor, knots: Tensor, shifts: Tensor) -> Tensor:
    """Add to each series (item, time) the piecewise linear function through its knots and shifts.

    The `knots` (item, knot) rise strictly, and the function is flat beyond them.
    """
    if knots.shape != shifts.shape or len(knots) != len(values):
        raise ValueError(f"the knots {tuple(knots.shape)} do not fit {tuple(values.shape)}")
    out = empty_series(*values.shape, device=values.device)
    if run_kernel("series.add_interpolated", *(t[:, None] for t in (knots, shifts, values, out))):
        return out
    inside = values.clamp(knots[:, :1], knots[:, -1:]).contiguous()
    piece = torch.searchsorted(knots[:, 1:-1].contiguous(), inside)
    slopes = shifts.diff() / knots.diff()
    inside -= knots.gather(1, piece)
    return (values + shifts.gather(1, piece)).addcmul_(slopes.gather(1, piece), inside)


def normals(key: tuple[int, ...], count: int, steps: np.ndarray, device: torch.device) -> Tensor:
    """Return `count` series (item, time) of standard normal values, the same on any device.

    A value is a hash of the key, its item and its number among `steps`, and of nothing else.
    """
    item_keys = np.random.default_rng(key).integers(2**32, size=(count, 2), dtype=np.uint32)
    item_keys[:, 0] |= 1  # an odd factor keeps distinct steps distinct
    items = upload(item_keys.view(np.int32), device)
    times = upload(_mix(torch.from_numpy(steps.astype(np.int32))), device)
    out = empty_series(count, len(steps), device=device)
    as_floats = items.view(torch.float32)[:, None], times.view(torch.float32)[None, None]
    if run_kernel("series.normals", *as_floats, out[:, None]):
        return out
    hashed = _mix((items[:, :1] * times).add_(items[:, 1:])).bitwise_right_shift_(8)
    return torch.add(hashed, 0.5, out=out).mul_(2**-23).erfinv_().mul_(math.sqrt(2))


def _mix(x: Tensor) -> Tensor:
    """Scramble int32 values in place, so that each high bit depends on all bits."""
    for shift, factor in _MIXERS:
        # The mask removes the copies of the sign that torch's shift brings in.
        x.bitwise_xor_((x >> shift).bitwise_and_(2 ** (32 - shift) - 1)).mul_(factor)
    return x


def weighted_sums(
    table: Tensor, rows: Tensor, weights: Tensor, out: Tensor | None = None
) -> Tensor:
    """Return sums (item, output, time) of some rows of a table.

    Args:
        table: (row, time).
        rows: (item, term). The rows that each item reads, none of which may lie in `out`.
        weights: (item, output, term).
        out: Where to write the result.
    """
    shape = (*weights.shape[:2], table.shape[1])
    out = empty_series(*shape, device=table.device) if out is None else out
    if out.shape != shape or rows.shape != weights.shape[::2]:
        raise ValueError(f"the weights {tuple(weights.shape)} do not fit the rows or the result")
    if table.is_cpu and 0 <= int(rows.min()) <= int(rows.max()) < len(table):
        as_floats = rows.int().view(torch.float32)[:, None]
        if run_kernel("series.weighted_sums", table[None], as_floats, weights, out):
            return out
    rows = rows[:, None].expand_as(weights).flatten(0, 1)
    sums = embedding_bag(rows, table, mode="sum", per_sample_weights=weights.flatten(0, 1))
    return out.copy_(sums.view(shape))


class _Series(ctypes.Structure):
    _fields_ = (
        ("values", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in ("rows", "times", "item_stride", "row_stride")),
    )


def run_kernel(
    name: str, *tensors: Tensor | None, settings: ctypes.Structure | None = None
) -> bool:
    """Run a C function on series (item, row, time), and return False if that is not possible.

    Args:
        name: The file and the function, as `file.function`.
        tensors: Its arguments, with the result last. Threads share the result's items.
        settings: An argument that comes before those.
    """
    file, function = name.split(".")
    given = [tensor for tensor in tensors if tensor is not None]
    suitable = all(t.is_cpu and t.dtype == torch.float32 for t in given)
    if not (suitable and _dense_in_time(given[-1]) and (library := load_kernel(file))):
        return False
    dense = [t if t is None or _dense_in_time(t) else t.contiguous() for t in tensors]
    arguments: list[object] = [ctypes.byref(settings)] if settings else []
    arguments += [
        None if t is None else ctypes.byref(_Series(t.data_ptr(), *t.shape[1:], *t.stride()[:2]))
        for t in dense
    ]
    items = len(given[-1])
    threads = max(min(torch.get_num_threads(), items), 1)

    def work(part: int) -> None:
        first, end = (ctypes.c_int64(items * i // threads) for i in (part, part + 1))
        if not getattr(library, function)(first, end, *arguments):
            raise MemoryError(f"no memory for the kernel {name}")

    if threads == 1:
        work(0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads)))
    return True


def _dense_in_time(tensor: Tensor) -> bool:
    return tensor.stride(2) == 1 or tensor.shape[2] <= 1
