"""On a CPU, the built-in generative networks sample in one C kernel, `sampler.c`."""

import ctypes

import torch
from torch import Tensor

from raywx.models.downscale.shaper import NoiseShaper
from raywx.models.networks import Tcn, Weights
from raywx.models.operations import empty_series, run_kernel


class _Settings(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("width", "blocks", "burn_in", "lookahead")),
        ("limit", ctypes.c_double),
    )


def compiled_sample(
    network: NoiseShaper,
    weights: Weights,
    table: Tensor,
    factors: Tensor,
    rows: Tensor,
    static: Tensor,
) -> Tensor | None:
    """Return what `network.forward` gives on one long window, or None if the kernel cannot run.

    Args:
        network: The networks.
        weights: Their weights.
        table: (row, time), with the burn-in.
        factors: (row,). The inner network reads a row times its factor, and clipped.
        rows: (center, k), as in `ConeInputs`.
        static: (center, s), likewise.

    Returns:
        The samples (center, variable, time).
    """
    inner, steps = network.inner, table.shape[1] - network.burn_in
    if not (isinstance(inner, Tcn) and table.is_cpu and len(rows)):
        return None
    if rows.shape[1] + static.shape[1] != network.inputs or len(static) != len(rows):
        raise ValueError(f"the rows do not give each center {network.inputs} inputs")
    if not 0 <= int(rows.min()) <= int(rows.max()) < min(len(table), len(factors)):
        raise IndexError(f"a center reads a row outside the {len(table)} of the table")
    limit = network.input_limit or float("inf")
    settings = _Settings(inner.channels, inner.blocks, network.burn_in, network.lookahead, limit)
    flat = torch.cat([weights[name].flatten(1) for name in inner.shapes], 1)
    by_center = flat.expand(len(rows), inner.size), rows.int().view(torch.float32), static
    out = empty_series(len(rows), network.outputs, steps, device=table.device)
    tensors = *(tensor[:, None] for tensor in by_center), table[None], factors[None, None], out
    return out if run_kernel("sampler.sample", *tensors, settings=settings) else None
