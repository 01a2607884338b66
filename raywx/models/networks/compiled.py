"""Call a network's C kernel on float32 CPU tensors."""

import ctypes
import itertools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from raywx.models.networks.inputs import ConeInputs
from raywx.models.networks.memory import BufferPool, aligned

# Threads take parts of the centers. The parts do not depend on the number of threads, so that a
# shared network's gradient is always summed in the same order.
_MOST_PARTS = 32
# Each part loads the weights anew, and a shared network fills its tiles from one part.
_FEWEST_WINDOWS_IN_A_PART = 64


class _Parameter(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("values", "gradient")),
        *((name, ctypes.c_int64) for name in ("rows", "columns")),
    )


class _KernelJob(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("inputs", "outputs", "width", "burn_in", "steps")),
        *((name, ctypes.c_int64) for name in ("windows", "cone", "shared", "parameter_count")),
        ("taped", ctypes.c_int64),
        *((f"{axis}_stride", ctypes.c_int64) for axis in ("row", "step", "window")),
        ("parameters", ctypes.POINTER(_Parameter)),
        *((name, ctypes.c_void_p) for name in ("series", "rows", "constants")),
        *((name, ctypes.c_void_p) for name in ("result", "gradient", "tape")),
    )


class KernelCall:
    """One forward or one backward pass. It keeps alive every tensor that the kernel points to.

    The caller has checked the shapes. `weights` are in the kernel's order, the head's last.
    """

    def __init__(
        self, library: ctypes.CDLL, weights: Sequence[Tensor], inputs: ConeInputs, burn_in: int
    ) -> None:
        library.window_floats.restype = library.worker_floats.restype = ctypes.c_int64
        library.run.restype = None
        library.run.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_int64] * 3
        self._library = library
        self._alive: list[Tensor] = []
        self._weights = weights
        self._centers = inputs.centers
        full_parts = inputs.centers * inputs.windows // _FEWEST_WINDOWS_IN_A_PART
        self._parts = max(1, min(_MOST_PARTS, inputs.centers, full_parts))
        rows, available = inputs.rows, len(inputs.series)
        if rows.numel() and not -available <= int(rows.min()) <= int(rows.max()) < available:
            raise IndexError(f"a center reads a row outside the {available} of the series")
        groups, outputs, width = weights[-2].shape
        parameters = [
            _Parameter(self._address(tensor), None, math.prod(tensor.shape[1:-1]), tensor.shape[-1])
            for tensor in weights
        ]
        series = inputs.series if 1 in inputs.series.stride()[1:] else inputs.series.contiguous()
        self._alive.append(series)
        self._job = _KernelJob(
            inputs=rows.shape[1] + inputs.static.shape[1],
            outputs=outputs,
            width=width,
            burn_in=burn_in,
            steps=inputs.steps,
            windows=inputs.windows,
            cone=rows.shape[1],
            shared=groups == 1,
            parameter_count=len(weights),
            parameters=(_Parameter * len(weights))(*parameters),
            row_stride=series.stride(0),
            step_stride=series.stride(1),
            window_stride=series.stride(2),
            series=series.data_ptr(),
            rows=self._address(rows % max(available, 1), torch.int64),
            constants=self._address(inputs.static),
        )

    def forward(self, outputs: Tensor, keep_bytes: int, pool: BufferPool) -> Tensor | None:
        """Fill `outputs`. Return the leading windows' activations, as (window, float), if any."""
        floats = self._library.window_floats(ctypes.byref(self._job))
        windows = min(keep_bytes // (4 * floats), self._centers * self._job.windows)
        tape = None
        if windows > 0:
            buffer = pool.borrow(windows * floats, keep_bytes // 4)
            tape = buffer[: windows * floats].view(windows, floats)
        self._job.result = outputs.data_ptr()
        self._run(tape)
        return tape

    def backward(self, gradient: Tensor, tape: Tensor | None) -> list[Tensor]:
        """Return the gradient of each weight, given that of the outputs."""
        groups = self._parts if self._job.shared else self._centers
        totals = [aligned(groups * t[0].numel()).view(groups, *t.shape[1:]) for t in self._weights]
        for index, total in enumerate(totals):
            self._job.parameters[index].gradient = total.data_ptr()
        self._job.gradient = self._address(gradient)
        self._run(tape)
        if self._job.shared:
            return [torch.from_numpy(total.numpy().sum(0, keepdims=True)) for total in totals]
        return totals

    def _address(self, tensor: Tensor, dtype: torch.dtype = torch.float32) -> int:
        self._alive.append(tensor.to("cpu", dtype).contiguous())
        return self._alive[-1].data_ptr()

    def _run(self, tape: Tensor | None) -> None:
        job = ctypes.byref(self._job)
        if tape is not None:
            if tape.shape[1] != self._library.window_floats(job):
                raise ValueError("the tape comes from another network or other inputs")
            self._job.tape, self._job.taped = tape.data_ptr(), len(tape)
        edges = [self._centers * part // self._parts for part in range(self._parts + 1)]
        claims = itertools.count()

        def work() -> None:
            memory = aligned(self._library.worker_floats(job), zeros=True)
            while (part := next(claims)) < self._parts:
                self._library.run(job, memory.data_ptr(), edges[part], edges[part + 1], part)

        threads = min(torch.get_num_threads(), self._parts)
        if threads == 1:
            work()
            return
        with ThreadPoolExecutor(threads) as pool:
            for future in [pool.submit(work) for _ in range(threads)]:
                future.result()
