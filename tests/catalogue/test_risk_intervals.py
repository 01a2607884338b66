"""The 90% intervals of the losses must cover a known answer 85% to 95% of the time."""

import numpy as np
import pandas as pd
import pytest

from raywx.catalogue.record import EventDefinition
from raywx.catalogue.reference import describe_reference
from raywx.catalogue.return_levels import REPLICATES, interval
from raywx.catalogue.risk.curves import LossCurves, mean_replicates
from raywx.catalogue.risk.damage import Damage, read_damage
from raywx.catalogue.risk.exposure import read_exposure
from raywx.catalogue.risk.losses import Losses
from raywx.catalogue.risk.perturbation import PerturbedLosses, read_footprints
from raywx.catalogue.store import CatalogueStore
from raywx.catalogue.tables import Events

PERIODS = np.array([10.0, 50.0])
# The true climate: one point with unit exponential values, and a damage that starts past their
# 98th percentile (3.9), so that the footprints miss none of it.
STEPS, DAMAGE = 250, Damage("", "excess", np.float32([4.5]), np.float32([0.1]), coefficient=1)


def assert_covers(ends, truth):
    covered = ((ends[0] <= truth) & (truth <= ends[1])).mean(0)
    print("coverage", covered)
    assert covered.mean() == pytest.approx(0.9, abs=0.05)
    # With few trials, a single figure's coverage is itself uncertain: allow one standard error.
    np.testing.assert_allclose(covered, 0.9, atol=0.05 + np.sqrt(0.9 * 0.1 / len(ends[0])))


def storms(rng, years):
    """Each storm's year, and its excess over the 98th percentile."""
    year = np.arange(years).repeat(rng.poisson(0.02 * STEPS, years))
    return year, rng.exponential(size=len(year))


def totals(year, value, gcm_years):
    losses = Losses(pd.DataFrame({"weight": 1.0, "gcm_year": gcm_years}))
    loss = DAMAGE.ratio(value, np.zeros(1, int))
    np.maximum.at(losses.occurrence, year, loss)
    np.add.at(losses.aggregate, year, loss)
    return losses


def trial(rng, reference_years, gcm_years, realisations):
    """The intervals from a catalogue whose tail was fitted to a short reference."""
    sample = rng.exponential(size=(1, reference_years * STEPS))
    blocks, definition = np.arange(sample.size) // STEPS, EventDefinition(variable="x", units="1")
    reference = describe_reference(
        sample, blocks, np.empty((0, 1)), np.ones(1), definition, is_speed=False, length_ratio=0
    )
    threshold = reference.threshold[0]
    year, excess = storms(rng, gcm_years)
    # The realisations are copies: the case in which counting them as years errs the most.
    year = (year + gcm_years * np.arange(realisations)[:, None]).ravel()
    value = (
        threshold + np.tile(excess, realisations) * (sample[sample > threshold] - threshold).mean()
    )
    losses = totals(year, value, np.tile(np.arange(gcm_years), realisations))
    perturbed = PerturbedLosses(losses, reference, 1, np.ones(1), DAMAGE, years=100)
    footprints = pd.DataFrame({"year": year, "event": range(len(year)), "point": 0, "value": value})
    perturbed.add(footprints[np.isin(year, perturbed.ids)])
    curves = LossCurves(losses, perturbed)
    aal, table = curves.average_annual_loss(), curves.exceedance(PERIODS)
    return [[aal[f"aal{e}"], *table[f"oep{e}"], *table[f"aep{e}"]] for e in ("_low", "_high")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reference_years", "gcm_years", "realisations"), [(16, 2000, 1), (100, 150, 4)]
)
def test_coverage_with_both_errors(reference_years, gcm_years, realisations):
    """The reference's error dominates in the first case, and the catalogue's in the second."""
    rng, years = np.random.default_rng(0), 300_000
    year, excess = storms(rng, years)
    true = totals(year, np.log(50) + excess, np.arange(years))
    levels = np.quantile([true.occurrence, true.aggregate], 1 - 1 / PERIODS, axis=1)
    ends = [trial(rng, reference_years, gcm_years, realisations) for _ in range(200)]
    assert_covers(np.swapaxes(ends, 0, 1), [true.aggregate.mean(), *levels.T.ravel()])


@pytest.mark.slow
@pytest.mark.parametrize("oversampled", [1, 5])
def test_coverage_of_a_skewed_mean_with_weights(oversampled):
    rng, ends = np.random.default_rng(1), []
    for _ in range(600):
        values = (rng.exponential(size=(150 * oversampled, 5)) ** 3).sum(1)
        chance = np.where(values > 60, 1, 1 / oversampled)
        kept = rng.random(len(values)) < chance
        weight = 1 / chance[kept] / np.sum(1 / chance[kept])
        ends.append(interval(mean_replicates(values[kept], weight, np.flatnonzero(kept)), 0.9))
    assert_covers(np.transpose(ends), 5 * 6)


def test_a_sample_of_years_and_values_stands_for_all_perturbed_footprints(synthetic_catalogue):
    store = CatalogueStore.open(synthetic_catalogue)
    reference, damage, losses = store.reference, read_damage(None, store), Losses(store.years)
    list(losses.stream(store, read_exposure(None, store), damage))
    perturbed = PerturbedLosses(
        losses, reference, 1, reference.area, damage, years=100, values=4000
    )
    for footprints in read_footprints(store, losses, perturbed.ids):
        perturbed.add(footprints)
    assert len(perturbed.ids) <= 100
    means = perturbed.aggregate @ perturbed.weight

    events = Events.concatenate(list(store.parts()))
    point, (shifts, stretches) = events.point, reference.replicates(REPLICATES)
    threshold, area = reference.threshold[point], reference.area[point]
    exact = [
        area
        @ ((shift[point] + stretch[point] * (events.value - threshold)) / threshold).clip(0) ** 3
        for shift, stretch in zip(shifts[:20], stretches[:20], strict=True)
    ]
    ratios = np.array(exact) / losses.aggregate.sum()
    assert ratios.std() > 0.1
    np.testing.assert_allclose(means[1:21] / means[0], ratios, rtol=0.02)
