"""How well subsamples keep a catalogue's average annual loss (AAL) and 200-year OEP.

    python -m benchmarks.subsample CATALOGUE SUBSAMPLE [SUBSAMPLE ...]

The losses are those of the default damage function, for the area and for random portfolios of a
few cities, which the draw has not seen.
"""

import sys

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

from raywx.catalogue.risk.damage import read_damage
from raywx.catalogue.store import CatalogueStore

PORTFOLIOS = ["area"] + ["1 city"] * 20 + ["3 cities"] * 20 + ["6 cities"] * 20
PERIOD = 200


def exposures(area: np.ndarray) -> np.ndarray:
    """The exposure of each portfolio, as (point, portfolio)."""
    rng, values = np.random.default_rng(0), np.zeros((len(area), len(PORTFOLIOS)), np.float32)
    values[:, 0] = area
    for column, name in enumerate(PORTFOLIOS[1:], 1):
        count = int(name.split()[0])
        values[rng.choice(len(area), count, replace=False), column] = rng.lognormal(0, 0.7, count)
    return values


def risk_figures(path: str) -> np.ndarray:
    """The AAL and the OEP, as (2, portfolio)."""
    store = CatalogueStore.open(path)
    damage, values = read_damage(None, store), exposures(store.reference.area)
    shares = (store.years["weight"] / store.years["weight"].sum()).to_numpy()
    aal, worst = np.zeros(len(PORTFOLIOS)), np.zeros((len(shares), len(PORTFOLIOS)), np.float32)
    for events in store.parts(["year"]):
        ratios = damage.ratio(events.value, events.point), events.point, events.offsets
        losses = csr_matrix(ratios, (len(events), len(values))) @ values
        rows = store.years.index.get_indexer(events.table["year"])
        aal += shares[rows] @ losses
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        worst[rows[starts]] = np.maximum.reduceat(losses, starts)
    oep = []
    for column in worst.T:
        order = np.argsort(-column)
        oep.append(
            np.interp(1 / PERIOD, np.cumsum(shares[order]) - shares[order] / 2, column[order])
        )
    return np.array([aal, oep])


def main(catalogue: str, *subsamples: str) -> None:
    truth = risk_figures(catalogue)
    errors = pd.concat(
        pd.DataFrame(100 * np.abs(risk_figures(path) / truth - 1).T, PORTFOLIOS, ["AAL", "OEP"])
        for path in subsamples
    )
    groups = (errors**2).groupby(level=0, sort=False)
    table = pd.concat({"RMS error (%)": groups.mean(), "largest (%)": groups.max()}, axis=1) ** 0.5
    print(table.round(2))


if __name__ == "__main__":
    main(*sys.argv[1:])
