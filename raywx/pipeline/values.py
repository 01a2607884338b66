"""Judge the values of a run's inputs, each by itself and against the others."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from raywx.data.plausibility import Baseline, Summary, ValueScreen, judge
from raywx.data.plausibility.orientation import orientation_faults, same_seasons
from raywx.data.reader import MemberReader
from raywx.pipeline.plan import Plan


def judge_inputs(plan: Plan, summaries: Mapping[MemberReader, Summary]) -> list[str]:
    """Compare the first GCM member with the reference, and the other members with the first.

    Args:
        plan: The run's config and inputs.
        summaries: What was read of each input. An input without one is not judged.

    Returns:
        The warnings.

    Raises:
        InputError: If some values are surely wrong.
    """
    inputs = plan.inputs
    first = inputs.gcm[0]

    def baseline(reader: MemberReader, name: str, same_model: bool) -> Baseline:
        return Baseline(
            f"{name} {reader.name}", summaries.get(reader, Summary()).scales, same_model
        )

    def screen(reader: MemberReader, compared_with: Baseline) -> ValueScreen:
        filled = ValueScreen(reader, plan.config.coarse_level, compared_with)
        filled.summary = summaries.get(reader, Summary())
        return filled

    reference = baseline(inputs.reference, "the reference", same_model=False)
    gcm = baseline(first, "the GCM", same_model=False)
    member = baseline(first, "the member", same_model=True)
    # Advice to rescale the GCM would spoil it too, if the wrong units are the reference's.
    blamed = screen(first, reference).faults_of_baseline()
    baselines = {
        first: replace(
            reference, scales={v: s for v, s in reference.scales.items() if v not in blamed}
        ),
        inputs.reference: replace(gcm, scales={v: gcm.scales[v] for v in blamed}),
        inputs.reference_test: reference,
    }
    faults = []
    for reader, summary in summaries.items():
        faults += screen(reader, baselines.get(reader, member)).faults()
        other = inputs.reference if reader in (first, inputs.reference_test) else first
        if reader is not inputs.reference and other in summaries and same_seasons(reader, other):
            faults += orientation_faults(reader, summary, summaries[other].patterns, other.name)
    return [*judge(faults), *_doubtful_bounds(plan, reference)]


def _doubtful_bounds(plan: Plan, reference: Baseline) -> Iterator[str]:
    """Bounds in other units than the output's would flatten it."""
    for variable, scale in reference.scales.items():
        low, high = plan.config.bounds.get(variable, (None, None))
        if (low is not None and scale.mean < low) or (high is not None and scale.mean > high):
            units = plan.inputs.reference.units[variable]
            yield (
                f"bounds.{variable} leaves out the mean of {reference.name}, {scale.mean:.4g} "
                f"{units}, so much of the output will lie on a bound; give the bounds in {units}"
            )
