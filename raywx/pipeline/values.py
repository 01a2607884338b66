"""Judge the values of a run's inputs, each by itself and against the others."""

from collections.abc import Mapping

from raywx.data.plausibility import Baseline, Summary, ValueScreen, judge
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

    reference = baseline(inputs.reference, "the reference", same_model=False)
    baselines = {inputs.reference: None, first: reference, inputs.reference_test: reference}
    member, faults = baseline(first, "the member", same_model=True), []
    for reader, summary in summaries.items():
        screen = ValueScreen(reader, plan.config.coarse_level, baselines.get(reader, member))
        screen.summary = summary
        faults += screen.faults()
    return judge(faults)
