"""Step 2's linear model: a ridge regression of each fine center on its cone."""

import numpy as np
import scipy.sparse

from raywx.data.times import TimeAxis
from raywx.models.climatology import design
from raywx.models.network_spec import cone_rows, table

_PENALTIES = np.logspace(-4, 1, 11)  # times the number of samples; inputs have unit variance
_FOLDS, _TIME_BLOCKS = 5, 20


def ridge_features(times: TimeAxis) -> np.ndarray:
    """(feature, time): the inputs that follow the cone's. The constant is the last."""
    return design(times, 1)[::-1]


def _inputs(
    series: np.ndarray, loaded_centers: np.ndarray, cones: np.ndarray, times: TimeAxis
) -> tuple[np.ndarray, np.ndarray]:
    """The table (row, time) and each center's rows in it."""
    features = ridge_features(times)
    return table(series, features), cone_rows(cones, loaded_centers, series.shape[1], len(features))


def _product(weights: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    centers, variables, inputs = weights.shape
    columns = np.repeat(rows[:, None], variables, axis=1).reshape(-1)
    matrix = scipy.sparse.csr_array(
        (weights.reshape(-1), columns, np.arange(0, weights.size + 1, inputs)),
        shape=(centers * variables, len(values)),
    )
    return (matrix @ values).reshape(centers, variables, -1)


def apply_ridge(
    weights: np.ndarray,
    series: np.ndarray,
    loaded_centers: np.ndarray,
    cones: np.ndarray,
    times: TimeAxis,
) -> np.ndarray:
    """Predict (center, variable, time). The arguments are as for `fit_ridge`."""
    return _product(weights, *_inputs(series, loaded_centers, cones, times))


def fit_ridge(
    target: np.ndarray,
    series: np.ndarray,
    loaded_centers: np.ndarray,
    cones: np.ndarray,
    times: TimeAxis,
    cycle_penalty: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each center's regression, with one penalty for each variable.

    Cross-validation on blocks of time picks the penalty. Each time is predicted by a fit that never
    saw it, so networks that train on these predictions meet errors of a realistic size.

    Args:
        target: What to predict, as (center, variable, time).
        series: The predictors, as (center, variable, time).
        loaded_centers: The sorted centers of `series`.
        cones: (center, member of its cone), for the centers of `target`.
        times: The times of both arrays.
        cycle_penalty: Is added for the harmonics of the season and the hour. Without it, those
            that were fitted on one season can be far off in the others.

    Returns:
        The weights (center, variable, input), and the held-out predictions of `target`.
    """
    values, rows = _inputs(series, loaded_centers, cones, times)
    centers, variables, steps = target.shape
    fold = np.arange(steps) * _TIME_BLOCKS // steps % _FOLDS
    grams, moments = [], []
    for k in range(_FOLDS):
        x, y = values[:, fold == k].astype(np.float64), target[..., fold == k].astype(np.float64)
        grams.append((x @ x.T)[rows[:, :, None], rows[:, None, :]])
        cross = (y.reshape(centers * variables, -1) @ x.T).reshape(centers, variables, -1)
        moments.append(np.take_along_axis(cross, rows[:, None], axis=-1).swapaxes(1, 2))
    gram, moment = np.stack(grams), np.stack(moments)  # (fold, center, input, input | variable)
    penalised = np.diag([1.0] * (rows.shape[1] - 1) + [0.0]) * steps
    cycles = np.arange(cones.shape[1] * series.shape[1], rows.shape[1] - 1)
    whole = gram.sum(0)
    whole[:, cycles, cycles] += cycle_penalty * steps

    def without_each_fold(penalty: float) -> np.ndarray:
        return np.linalg.solve(whole - gram + penalty * penalised, moment.sum(0) - moment)

    fits = np.stack([without_each_fold(penalty) for penalty in _PENALTIES])
    best = (fits * (gram @ fits - 2 * moment)).sum((1, 2, 3)).argmin(0)
    folds = np.stack([fits[best[v], ..., v] for v in range(variables)], axis=2).astype(np.float32)
    predictions = np.empty_like(target)
    for k in range(_FOLDS):
        predictions[..., fold == k] = _product(folds[k], values[:, fold == k], rows)
    weights = [
        np.linalg.solve(whole + _PENALTIES[best[v]] * penalised, moment.sum(0))[..., v]
        for v in range(variables)
    ]
    return np.stack(weights, axis=1).astype(np.float32), predictions
