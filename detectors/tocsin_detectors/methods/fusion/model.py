"""The fitted background: a few components for each sensor, and one covariance over them all."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin_detectors.arrays import Arrays, Floats, Mask

VARIANCE_KEPT = 0.95  # the share of variance that the paper's principal components keep
FAR = 10  # noise deviations from the calibrated level, which noise alone never reaches


def fourier_matrix(length: int) -> Floats:
    """The real FFT as `length` real numbers, `[time, coefficient]`, slowest first."""
    spectrum = np.fft.rfft(np.eye(length))
    parts = np.stack([spectrum.real, spectrum.imag], axis=2).reshape(length, -1)
    return np.delete(parts, 1, axis=1)[:, :length]  # without the parts that are always zero


def whitener(covariance: Floats) -> Floats:
    """W such that the Mahalanobis distance of x is the squared length of `x @ W`."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)).T, np.float64)


def squared_lengths(vectors: Floats) -> Floats:
    return np.asarray(np.vecdot(vectors, vectors))


@dataclass(frozen=True, slots=True)
class Metric:
    """Two Mahalanobis distances at once: over the chosen components, and over their slow ones."""

    matrix: Floats  # takes every component, and ignores those that were not chosen
    dofs: tuple[int, int]  # how many components each of the two distances covers

    @staticmethod
    def of(covariance: Floats, chosen: Mask, slow: Mask) -> "Metric":
        # A Cholesky factor's leading block is that of the leading components, so slow ones lead.
        order = np.concatenate([np.flatnonzero(chosen & slow), np.flatnonzero(chosen & ~slow)])
        matrix = np.zeros((len(chosen), len(order)))
        matrix[order] = whitener(covariance[np.ix_(order, order)])
        return Metric(matrix, (len(order), int((chosen & slow).sum())))

    def distances(self, components: Floats) -> Floats:
        """The squared distances as `[window, 2]`: over all chosen components, then the slow."""
        white = components @ self.matrix
        return np.array([squared_lengths(white[:, :dof]) for dof in self.dofs]).T


def project(windows: Floats, basis: Floats, counts: NDArray[np.intp]) -> Floats:
    """`[window, component]`: the first `counts[sensor]` components of each sensor, side by side."""
    padded = np.matmul(windows.transpose(1, 0, 2), basis).transpose(1, 0, 2)
    return np.asarray(padded[:, np.arange(basis.shape[2]) < counts[:, None]])


@dataclass(frozen=True, slots=True)
class Model:
    """What `fusion` learns. Each field is stored in a calibration under its own name."""

    basis: Floats  # [sensor, time, component]: the FFT and the PCA in one matrix
    counts: NDArray[np.intp]  # components of each sensor; 0 if it was not calibrated
    slow: Mask  # which components are the lowest frequencies
    centre: Floats  # the mean of each component
    covariance: Floats  # between the components of all the sensors
    level: Floats  # each sensor's mean
    noise: Floats  # each sensor's standard deviation

    @property
    def owners(self) -> NDArray[np.intp]:
        """The sensor of each component."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def dofs(self) -> tuple[int, int]:
        """How many components there are, and how many of those are slow."""
        return len(self.slow), int(self.slow.sum())

    def components(self, windows: Floats) -> Floats:
        return project(windows, self.basis, self.counts) - self.centre

    def metric(self, sensors: Mask) -> Metric:
        return Metric.of(self.covariance, sensors[self.owners], self.slow)

    def separate_whitener(self) -> Floats:
        """Whitens each sensor's components without regard to the others."""
        return whitener(self.covariance * (self.owners == self.owners[:, None]))

    def arrays(self) -> Arrays:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @staticmethod
    def from_arrays(arrays: Arrays) -> "Model":
        return Model(**{field.name: arrays[field.name] for field in fields(Model)})


def padded_basis(bases: list[NDArray[Any]]) -> tuple[Floats, NDArray[np.intp]]:
    """Each sensor's `[time, component]` matrix in one array, with the counts of components."""
    counts = np.array([basis.shape[1] for basis in bases])
    return np.array([np.pad(b, ((0, 0), (0, counts.max() - b.shape[1]))) for b in bases]), counts
