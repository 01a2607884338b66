import numpy as np
import pytest

from raywx.catalogue.sampling import draw_years


def draw(local, count, seed, weights=None):
    weights = np.ones(len(local)) if weights is None else weights
    regional = np.column_stack([local.sum(1), local.max(1)])
    rng = np.random.default_rng(seed)
    return draw_years(weights, regional, local, np.ones((len(local), 1)), count, rng)


@pytest.mark.parametrize("seed", range(12))
def test_exactly_as_many_distinct_years_as_asked(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 60)
    count, stormy = rng.integers(1, size + 1), rng.random((size, 1)) < seed / 11
    local = rng.exponential(size=(size, 3)) ** 3 * stormy
    drawn, chances = draw(local, count, seed, rng.lognormal(0, 3, size))
    assert len(set(drawn)) == count
    assert ((chances > 0) & (chances <= 1)).all()


@pytest.mark.slow
def test_each_year_is_drawn_with_its_stated_chance():
    local, draws = np.random.default_rng(0).exponential(size=(12, 2)) ** 3, 400
    counts, stated = np.zeros(12), np.zeros(12)
    for seed in range(draws):
        drawn, stated[drawn] = draw(local, 5, seed)
        counts[drawn] += 1
    assert stated.sum() == pytest.approx(5)
    assert stated[local.sum(1).argmax()] >= 4 * stated.min()
    assert (np.abs(counts / draws - stated) <= 4 * np.sqrt(stated * (1 - stated) / draws)).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_quiet_year_is_represented(seed):
    local = np.random.default_rng(seed).exponential(size=(500, 2))
    local[[7, 100, 300]] = 0
    assert np.isin(draw(local, 10, seed)[0], [7, 100, 300]).any()


def test_local_means_and_tails_survive():
    # A uniform draw of this size errs by about 14% in the means and 20% in the tails.
    local = np.random.default_rng(0).exponential(size=(10_000, 4)) ** 3
    drawn, chances = draw(local, 1000, 0)
    kept, weights = local[drawn], 1 / chances
    np.testing.assert_allclose(np.average(kept, 0, weights), local.mean(0), rtol=0.01)
    np.testing.assert_allclose(
        np.quantile(kept, 0.995, 0, weights=weights, method="inverted_cdf"),
        np.quantile(local, 0.995, 0, method="inverted_cdf"),
        rtol=0.03,
    )
