"""Fitting the model to windows, and scoring each window by a fit that never saw it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Floats, Mask
from tocsin_detectors.calibration.folds import contiguous_folds
from tocsin_detectors.methods.fusion.model import (
    VARIANCE_KEPT,
    Metric,
    Model,
    fourier_matrix,
    padded_basis,
    project,
)
from tocsin_detectors.methods.fusion.windows import cut_in_batches

SLOW_COMPONENTS = 8  # one to four cycles in a window: where a person shows
MOST_COMPONENTS = 256  # beyond the slow ones, more would only raise the threshold
# The most slow components over all sensors. With many sensors each keeps fewer, which trades some
# of a person's frequencies for a covariance that is small enough to estimate and invert.
MOST_SLOW = 1024


@dataclass(frozen=True, slots=True)
class Fit:
    """A fitted model, with the held-out scores of its windows and facts for the explanation."""

    model: Model
    components: Floats  # of every window, fitted to or not
    scores: Floats  # both distances, held out; NaN where there was too little else to fit to
    variance_kept: float  # the share of a sensor's variance in its components, on average
    capped: bool  # some sensor got fewer components than `VARIANCE_KEPT` asks for
    shrunk: bool  # there were so few windows that the covariance was shrunk


def fit_model(
    rows: Floats, starts: NDArray[np.intp], length: int, quiet: Mask, sensors: Mask, span: int
) -> Fit:
    """Fit these sensors' quiet windows. Windows `span` apart in `starts` do not overlap."""
    independent = int(quiet.sum()) / span
    # About four windows in each window's length choose the basis, since closer ones add little.
    sample = starts[quiet][:: max(1, span // 4)]
    products = np.zeros((len(sensors), length, length))
    levels = []
    for windows, _ in cut_in_batches(rows, sample, length):
        levels.append(windows.mean(axis=2))
        centred = (windows - levels[-1][..., None]).transpose(1, 0, 2)
        products += centred.transpose(0, 2, 1) @ centred
    products /= len(sample)
    slow_count = min(SLOW_COMPONENTS, max(2, MOST_SLOW // int(sensors.sum())))
    basis, counts, variance_kept, capped = _choose_basis(products, sensors, slow_count, independent)
    slow = np.concatenate([np.arange(count) < slow_count for count in counts])

    batches = cut_in_batches(rows, starts, length)
    components = np.concatenate([project(windows, basis, counts) for windows, _ in batches])
    scatter = _scatter(components[quiet])
    scores = np.full((len(starts), 2), np.nan)
    for fold in contiguous_folds(len(starts), longest_first=True):
        near = quiet & (starts > starts[fold][0] - length) & (starts < starts[fold][-1] + length)
        if (rest := int(quiet.sum() - near.sum())) >= span:
            covariance = _covariance(scatter - _scatter(components[near]), rest, span, scatter)
            scores[fold] = Metric.of(covariance, np.ones_like(slow), slow).distances(
                components[fold]
            )

    level = np.concatenate(levels)
    model = Model(
        basis,
        counts,
        slow,
        centre=np.zeros(len(scatter)),  # no component sees the level, so all have a mean of 0
        covariance=_covariance(scatter, int(quiet.sum()), span, scatter),
        level=level.mean(axis=0),
        noise=np.sqrt(np.einsum("sii->s", products) / length),
    )
    return Fit(model, components, scores, variance_kept, capped, len(scatter) > independent / 4)


def _scatter(components: Floats) -> Floats:
    return components.T @ components


def _covariance(scatter: Floats, count: int, span: int, whole: Floats) -> Floats:
    """The covariance of `count` windows, from their scatter matrix.

    With fewer than four independent windows for each dimension its correlations are unreliable, so
    it is shrunk towards its diagonal, by up to a half. `whole` is the scatter of all the quiet
    windows, and sets the size of the ridge.
    """
    shrinkage = max(0.0, 1 - count / span / (4 * len(scatter))) ** 2 / 2
    # The ridge keeps two identical sensors, or a pure tone, from making it singular.
    ridge = 1e-6 * np.diag(whole) + 1e-12 * np.diag(whole).mean()
    diagonal: Floats = np.diag(shrinkage * np.diag(scatter) + ridge)
    return ((1 - shrinkage) * scatter + diagonal) / count


def _choose_basis(
    covariances: Floats, sensors: Mask, slow: int, independent: float
) -> tuple[Floats, NDArray[np.intp], float, bool]:
    """The slow Fourier coefficients, and then principal components of the rest.

    PCA alone keeps whatever is noisiest, so mains hum or white noise could crowd out the
    frequencies of a person. The level is left out: it drifts, and a PIR sensor is blind to it.
    """
    length = covariances.shape[1]
    fourier = fourier_matrix(length)[:, 1:]
    fourier /= np.linalg.norm(fourier, axis=0)
    used = int(sensors.sum())
    most = max(0, int(min(independent / 4, MOST_COMPONENTS)) // used - slow)
    bases, shares, capped = [], [], False
    for covariance, use in zip(covariances, sensors, strict=True):
        if not use:
            bases.append(fourier[:, :0])
            continue
        spectral = fourier.T @ covariance @ fourier
        values, vectors = np.linalg.eigh(spectral[slow:, slow:])
        kept = (np.trace(spectral[:slow, :slow]) + np.cumsum([0, *values[::-1]])) / spectral.trace()
        wanted = int(kept.searchsorted(VARIANCE_KEPT))
        extra = min(wanted, most)
        capped |= wanted > most
        shares.append(kept[extra])
        principal = fourier[:, slow:] @ vectors[:, ::-1][:, :extra]
        bases.append(np.hstack([fourier[:, :slow], principal]))
    return *padded_basis(bases), float(np.mean(shares)), capped
