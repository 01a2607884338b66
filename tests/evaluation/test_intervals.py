import numpy as np
import pytest

from raywx.evaluation import conclusions
from raywx.evaluation.grid import OutputGrid
from raywx.evaluation.metrics import bootstrap
from raywx.evaluation.metrics.blocks import split_into_blocks
from raywx.evaluation.metrics.scorer import headline
from raywx.evaluation.metrics.table import Resamplings, ScoreTable
from raywx.evaluation.names import ERRORS
from raywx.evaluation.seasons import MatchedRecords
from tests.evaluation.synthetic import LAT, LON, axis, chained, changed, weather

GRID, SHAPE = OutputGrid(LAT[:3], LON[:3]), (1, 3, 3)
YEAR = axis(1460)


def table(reference, seed=0, **rows):
    rows = {row: [fields] for row, fields in rows.items()}
    matched = MatchedRecords(rows["gcm"], rows["raywx"], reference, reference, [])
    return ScoreTable(rows, reference, GRID, Resamplings.from_records(matched, 100, seed))


def outcomes(scored, baseline):
    findings = conclusions.compare(scored.rows(), scored.differences())[baseline]
    return {score: finding["outcome"] for score, finding in findings.items()}


def test_blocks_tile_the_record_and_span_no_gap_or_quarter():
    times = chained(axis(500), axis(5, (2001, 6, 1)), axis(300, (2001, 9, 1)))
    blocks = split_into_blocks([times, times])
    seconds, quarters = np.tile(times.seconds, 2), np.tile((times.month() - 1) // 3, 2)
    assert np.array_equal(
        np.concatenate([np.arange(1610)[b] for b in blocks.slices()]), range(1610)
    )
    for block in blocks.slices():
        assert (np.diff(seconds[block]) == times.step).all()
        assert len(set(quarters[block])) == 1


def test_resamples_keep_the_mix_of_seasons_and_give_the_standard_error_of_a_mean():
    blocks = split_into_blocks([YEAR])
    weights = bootstrap.weights(blocks, 4000, np.random.default_rng(0))
    values = np.random.default_rng(1).standard_normal(len(blocks))
    variance = 0
    for quarter in range(4):
        chosen = blocks.quarters == quarter
        assert weights[:, chosen].sum(1) == pytest.approx(chosen.sum())
        variance += chosen.sum() * values[chosen].var(ddof=1)
    assert (weights[1:] @ values).var() == pytest.approx(variance, rel=0.06)


@pytest.mark.slow
def test_intervals_cover_the_expected_score_and_equal_methods_are_seldom_told_apart():
    cells, decided = [], []
    for seed in range(30):
        reference, own, twin = (weather(YEAR, 3 * seed + i, SHAPE) for i in range(3))
        scored = table(
            reference, seed, gcm=changed(own, lambda x: 0.8 * x + 0.2), raywx=own, eqm_annual=twin
        )
        rows = scored.rows()
        cells.append(
            [[rows[r][s][k] for k in ("low", "value", "high")] for r in rows for s in ERRORS]
        )
        decided += [outcome != "cannot tell" for outcome in outcomes(scored, "eqm").values()]
    low, value, high = np.moveaxis(cells, 2, 0)
    assert ((low >= 0) & (low <= value) & (value <= high)).all()
    covered = (low <= value.mean(0)) & (value.mean(0) <= high)
    assert covered.mean() > 0.9
    assert covered.mean(0).min() > 0.75
    assert np.median((high - low).mean(0) / (3.92 * value.std(0))) < 1.5
    assert np.mean(decided) < 0.08


def test_the_table_holds_the_headline_values():
    reference, own, gcm = (weather(YEAR, seed, SHAPE) for seed in range(3))
    row = table(reference, gcm=gcm, raywx=own).rows()["raywx"]
    expected = headline([own], reference, [gcm], GRID.lat, GRID.lon)
    assert {score: cell["value"] for score, cell in row.items()} == pytest.approx(
        expected, abs=1e-6
    )


def test_pairing_finds_a_small_difference_inside_overlapping_intervals():
    reference, own = weather(YEAR, 0, SHAPE), weather(YEAR, 1, SHAPE)
    scored = table(
        reference, gcm=changed(own, lambda x: x + 0.52), raywx=changed(own, lambda x: x + 0.5)
    )
    rows = scored.rows()
    assert rows["raywx"]["bulk"]["high"] > rows["gcm"]["bulk"]["value"]
    assert outcomes(scored, "gcm")["bulk"] == "better"


def test_the_conclusions_name_what_is_better_worse_and_undecided():
    reference, own = weather(YEAR, 0, SHAPE), weather(YEAR, 1, SHAPE)
    rough = weather(YEAR, 1, SHAPE, memory=0.2)
    rough = changed(rough, lambda x: x * own.values.std() / x.std())
    shifted = changed(own, lambda x: x + 1)
    scored = table(reference, gcm=shifted, raywx=rough, eqm_annual=shifted, eqm_seasonal=rough)
    findings = conclusions.compare(scored.rows(), scored.differences())
    assert conclusions.sentence("full", "gcm", findings["gcm"]) == (
        "Against the raw GCM, the full output is better in bulk, tails and seasons, "
        "and worse in spectrum and propagation."
    )
    assert {s: (f["row"], f["outcome"]) for s, f in findings["eqm"].items() if s < "sq"} == {
        "bulk": ("eqm_seasonal", "cannot tell"),
        "seasons": ("eqm_seasonal", "cannot tell"),
        "spectrum": ("eqm_annual", "worse"),
        "propagation": ("eqm_annual", "worse"),
    }
    assert conclusions.overview({"full": findings}) == (
        "Of 5 scores, the full output is better than quantile mapping (EQM) in none and worse "
        "in 2; the result is inconclusive in 3."
    )


def test_a_short_record_keeps_its_values_but_gets_no_conclusion_on_them():
    times = chained(axis(44, (2001, 4, 26)), axis(44, (2001, 8, 12)))
    reference, own = weather(times, 0, SHAPE), weather(times, 1, SHAPE)
    scored = table(reference, gcm=changed(own, lambda x: 5 * x + 3), raywx=own)
    row = scored.rows()["raywx"]
    assert [score for score, cell in row.items() if cell["short"]] == [
        "tails",
        "seasons",
        "spectrum",
    ]
    assert all(cell["value"] > 0 for cell in row.values())
    assert [s for s, outcome in outcomes(scored, "gcm").items() if outcome != "cannot tell"] == [
        "bulk"
    ]


def test_another_baseline_that_is_better_is_named():
    reference, own = weather(YEAR, 0, SHAPE), weather(YEAR, 1, SHAPE)
    scored = table(
        reference,
        gcm=own,
        raywx=changed(own, lambda x: x + 1),
        qdm=own,
        mbcn=changed(own, lambda x: x + 2),
    )
    said = [
        conclusions.sentence_if_better("full", row, scored.rows(), scored.differences())
        for row in ("qdm", "mbcn")
    ]
    assert said == [["QDM is better than the full output in bulk, tails and seasons."], []]
