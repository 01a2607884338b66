"""Prepare: Ray tasks stream the inputs into wavelet stores."""

import warnings
from dataclasses import replace

from raywx.data.reader import MemberReader
from raywx.errors import RaywxWarning
from raywx.execution.pool import WorkerPool
from raywx.pipeline.plan import Plan
from raywx.pipeline.values import judge_inputs
from raywx.sphere.regions import Layout
from raywx.store import summaries
from raywx.store.streaming import PrepareTask, prepare_part
from raywx.store.wavelets import WaveletStore


def stores(plan: Plan, tests: bool) -> list[tuple[MemberReader, Layout, WaveletStore]]:
    """Each member with its wavelet levels and its store; test members only if `tests` is set."""
    inputs, layout = plan.inputs, plan.layout
    wanted = [(inputs.reference, layout), *((reader, layout.coarse) for reader in inputs.gcm)]
    if tests:
        wanted += [(reader, layout.coarse) for reader in inputs.gcm_test]
        wanted += [(inputs.reference_test, layout)] if inputs.reference_test else []
    return [(reader, levels, plan.store(reader, levels)) for reader, levels in wanted]


def prepare(plan: Plan, pool: WorkerPool, *, tests: bool = True) -> None:
    """Write every store that is not complete, and judge the inputs' values.

    Every job judges the stores' summaries again, without reading the inputs, so a store that was
    refused once is never taken as good.

    Raises:
        InputError: If an input is unreadable, or its values are surely wrong.
    """
    wanted = stores(plan, tests)
    parts, open_stores = [], {}
    for reader, levels, store in wanted:
        if store.location not in open_stores and not store.is_complete():
            open_stores[store.location] = store
            for index in summaries.unfinished_parts(store):
                part_reader = reader.select(slice(*store.parts[index]))
                # Copying the layout drops its cached arrays, which keeps the task small.
                parts.append(
                    PrepareTask(
                        part_reader, replace(levels), replace(store, times=part_reader.times), index
                    )
                )
    pool.tasks("prepare", prepare_part, parts)

    for store in open_stores.values():
        if not store.is_complete():
            store.publish(summaries.add_parts(store).to_json())
    # This also runs on a resume, since a job may be killed just after it has published a store.
    for _, _, store in wanted:
        summaries.remove_parts(store)
    found = {reader: summaries.read_whole(store) for reader, _, store in wanted}
    for text in judge_inputs(plan, found):
        warnings.warn(text, RaywxWarning, stacklevel=2)
