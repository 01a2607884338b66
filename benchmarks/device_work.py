"""What a GPU would be asked to do, counted on `meta` tensors, which have shapes and no values.

Each torch operation that computes something counts as one launch, and as reading its inputs and
writing its results once. A library may split an operation, and a cache may spare some traffic.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from raywx.catalogue.events import EventFinder
from raywx.catalogue.reference import ReferenceStatistics
from raywx.catalogue.years import Year
from raywx.config.schema import Config, Resources
from raywx.config.training import Step1, Step2
from raywx.data.plausibility import ValueScreen
from raywx.execution.pool import WorkerPool
from raywx.inference.predictor import Predictor
from raywx.inference.reading import ForwardReader
from raywx.pipeline.catalogue.reference import write_reference
from raywx.sphere.regions import Layout
from raywx.testing import tasks
from raywx.testing.cases import catalogue_stage
from raywx.testing.local_pool import LocalPool
from raywx.training.coordinator import Coordinator
from raywx.training.tasks import TrainingTask

META = torch.device("meta")
_REALISATIONS = 10
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "baddbmm_")
# These read only as much of their first argument as they return.
_GATHERS = ("index", "index_select", "gather")


class DeviceWork(TorchDispatchMode):
    """Counts the work on `meta` tensors. Whatever is fetched from them comes back as ones.

    Attributes:
        counts: `launches`; the `device_bytes` that they move and the `flops` of their products;
            `waits` for a result; the `uploaded_bytes` and `downloaded_bytes`; and the
            `host_bytes` that torch computes on the CPU.
    """

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, kind = kwargs or {}, function.overloadpacket.__name__
        inputs = _tensors([args, {k: v for k, v in kwargs.items() if k != "out"}])
        on_device = any(tensor.is_meta for tensor in inputs)
        if on_device and (fetched := self._fetched(kind, args, kwargs)) is not None:
            self.counts["waits"] += 1
            return fetched
        result = function(*args, **kwargs)
        results = _tensors(result)
        if function.is_view or "empty" in kind or kind == "_unsafe_view":
            return result
        if not any(tensor.is_meta for tensor in results):
            self.counts["host_bytes"] += _bytes(results)
        elif kind in ("_to_copy", "copy_") and inputs[-1].is_cpu:
            self.counts["uploaded_bytes"] += _bytes(inputs[-1:])
        else:
            if kind in _GATHERS or kind == "copy_":
                inputs = inputs[1:] + results * (kind in _GATHERS)
            self.counts["launches"] += 1
            self.counts["device_bytes"] += _bytes(inputs + results)
            if kind in _PRODUCTS:
                self.counts["flops"] += 2 * results[0].numel() * args[-1].shape[-2]
        return result

    def _fetched(self, kind: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """A stand-in for a result that the host must wait for, or None if it need not wait."""
        first = args[0]
        if kind == "_to_copy" and kwargs.get("device", META) != META:
            self.counts["downloaded_bytes"] += first.nbytes
            return torch.ones(first.shape, dtype=kwargs.get("dtype") or first.dtype)
        if kind == "_local_scalar_dense":
            return 0
        if kind == "nonzero":
            return torch.empty(0, first.ndim, dtype=torch.int64, device=META)
        if kind == "index" and any(t.dtype == torch.bool for t in _tensors(args[1])):
            every = [t if t is None else torch.ones(t.shape, dtype=t.dtype) for t in args[1]]
            return first[tuple(slice(None) if mask is None else mask for mask in every)]
        return None


def _tensors(nested: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(nested) if isinstance(leaf, Tensor)]


def _bytes(tensors: list[Tensor]) -> int:
    """An axis along which a tensor is only repeated counts once."""
    sizes = ([n for n, step in zip(t.shape, t.stride(), strict=True) if step] for t in tensors)
    return sum(
        int(np.prod(size)) * t.element_size() for size, t in zip(sizes, tensors, strict=True)
    )


def counted(work: Callable[[], object], per: float = 1) -> dict[str, float]:
    """Count a second call of `work`. The first uploads what stays on the device."""
    for _ in range(2):
        with DeviceWork() as mode:
            work()
    names = "launches waits flops device_bytes uploaded_bytes downloaded_bytes host_bytes"
    return {name: mode.counts[name] / per for name in names.split()}


def training_step(task: TrainingTask) -> dict[str, float]:
    coordinator = Coordinator(task, cast(WorkerPool, LocalPool(device=META)), Resources())
    with DeviceWork():
        coordinator.load()

    def step() -> None:
        coordinator.gradient(0)
        coordinator.update(0)

    return counted(step)


def catalogue_year(config: Config, realisations: int) -> dict[str, float]:
    """From the first test member's fields to each realisation's exceedances and maxima."""
    cpu = torch.device("cpu")
    stage = catalogue_stage(config, cast(WorkerPool, LocalPool(device=cpu)), realisations)
    job, plan = stage.job, stage.plan
    write_reference(job, (plan.reference.store, plan.inputs.reference), cpu)
    reference, reader = ReferenceStatistics.read(job.root), plan.inputs.gcm_test[0]
    predictor, times = Predictor(job.run, job.manifest, META), reader.times
    keys = [(0, number) for number in range(realisations)]

    def year() -> None:
        screen = ValueScreen(reader, config.coarse_level)
        read = ForwardReader(reader, plan.layout.coarse, screen, META).read
        finders = [
            EventFinder(job.record, reference, times, [Year(1, 0, len(times))]) for _ in keys
        ]
        for start in range(0, len(times), job.chunk_steps):
            stop = min(start + job.chunk_steps, len(times))
            stretch = predictor.debias(read, times, start, stop, "full")
            outputs = predictor.device_outputs(stretch, "full", keys, job.event_outputs)
            for finder, fields in zip(finders, outputs, strict=True):
                finder.add(start, fields.checked()[:, 0])
            predictor.excess(stretch)

    return counted(year, realisations)


def count(quick: bool, config: Config, device: torch.device) -> dict[str, Any]:
    """A default step of each training over Western Europe, and a year of a catalogue."""
    layout, steps = Layout(config.coarse_level, config.fine_level, tasks.WESTERN_EUROPE), 2920
    return {
        "step1_step": training_step(tasks.debiasing(layout, Step1(), 2, steps, steps)),
        "step2_step": training_step(tasks.generating(layout, Step2(), steps)),
        "catalogue_year": catalogue_year(config, 1 if quick else _REALISATIONS),
    }
