"""The regularised, beam-weighted solve from modes to commands."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dmctl.arrays import Floats
from dmctl.control.layers import MAX_MODES, Recipe
from dmctl.control.pupil import Pupil
from dmctl.errors import InputError
from dmctl.optics.modes import peak_per_rms
from dmctl.optics.zernike import angular, radial

_RINGS_PER_W = 128


@dataclass(frozen=True, eq=False)
class Basis:
    """A recipe solved for one mirror. Covariances are beam-weighted, in rad², without piston."""

    recipe: Recipe
    commands: Floats
    """[actuator, mode]: the offset that makes one unit of each mode."""
    asked: Floats
    """[mode, mode]: the covariance of the modes."""
    missed: Floats
    """[mode, mode]: the covariance of made minus asked."""
    overlap: Floats
    """[actuator, mode]: the covariance of each actuator's map with each mode."""
    gram: Floats
    """[actuator, actuator]: the covariance of the maps."""

    def solve(self, amplitudes: Floats) -> tuple[Floats, float]:
        """The offset for these amplitudes, and the RMS of made minus asked over that of asked."""
        products = self._stacked.dot(amplitudes)
        actuators = len(self.commands)
        missed, asked = products[actuators:].reshape(2, -1).dot(amplitudes).tolist()
        return products[:actuators], _relative(missed, asked)

    def fit_error(self, amplitudes: Floats, offset: Floats) -> float:
        """That error for another offset, such as the limits allow."""
        asked = amplitudes @ self.asked @ amplitudes
        missed = offset @ (self.gram @ offset - 2 * self.overlap @ amplitudes) + asked
        return _relative(float(missed), float(asked))

    @functools.cached_property
    def _stacked(self) -> Floats:
        """At these sizes a product costs its call, not its arithmetic, so one does for three."""
        return np.vstack([self.commands, self.missed, self.asked])


def _relative(missed: float, asked: float) -> float:
    return math.sqrt(max(missed, 0) / asked) if asked > 1e-24 else 0.0


class Solver:
    """Fits modes with one mirror in one beam.

    The beam is cut into thin rings, and the maps are reduced, once, to their angular harmonics on
    each ring. A mode at a new ratio is then only a new radial profile, so no map is read again.
    """

    def __init__(self, pupil: Pupil, regularisation: float) -> None:
        self.pupil = pupil
        self.regularisation = regularisation
        actuators = pupil.calibration.actuators
        rings = math.ceil(_RINGS_PER_W * max(pupil.reach, 1))
        spokes = max(128, 8 * math.ceil(2 * math.sqrt(actuators)))
        self._edges = np.linspace(0, pupil.reach, rings + 1)
        self._radii = (self._edges[1:] + self._edges[:-1]) / 2
        self._angles = (np.arange(spokes) + 0.5) * (2 * np.pi / spokes)
        points = (self._radii[:, None] * np.exp(1j * self._angles)).ravel()
        lit = pupil.lit(points.real, points.imag).reshape(rings, spokes)
        weights = lit * (self._radii * np.exp(-2 * self._radii**2))[:, None]
        if not lit.any():
            raise InputError("The beam misses the calibrated area. Check its centre_mm.")
        self._weights = weights / weights.sum()
        self._whole = lit.all(axis=1)
        self._sampler = pupil.sampler(points.real, points.imag)
        self._harmonic = functools.cache(self._harmonic_of)
        self._mean = self._harmonic(0).sum(axis=0)

        weighted = sparse.diags_array(self._weights.ravel()) @ self._sampler
        self.gram = pupil.products(self._sampler.T @ weighted) - np.outer(self._mean, self._mean)
        """[actuator, actuator]: the beam-weighted covariance of the maps, in rad²."""
        strengths, shapes = np.linalg.eigh(self.gram)
        if not strengths[-1] > 1e-18:
            raise InputError("No actuator moves the beam. Check the beam's size and centre.")
        # Adding the floor in quadrature spends as little stroke on weak shapes as Tikhonov's
        # plain sum does, and leaves the strong ones all but unbiased.
        damped = np.hypot(strengths, regularisation**2 * strengths[-1])
        self.hessian: Floats = (shapes * damped) @ shapes.T
        """The same, regularised: the measure in which a shape is nearest to another."""
        self._inverse = (shapes / damped) @ shapes.T
        self.basis = functools.lru_cache(maxsize=32)(self._solve)
        """The `Basis` of a `Recipe`; recent ones are remembered."""
        self._inside = functools.lru_cache(maxsize=2)(self._solver_inside)

    def _solve(self, recipe: Recipe) -> Basis:
        if len(recipe.shapes) > MAX_MODES:
            raise InputError(f"That is over the limit of {MAX_MODES} modes. Send fewer.")
        if recipe.edge == "free":
            largest = max(ratio for _, _, ratio in recipe.shapes)
            solver = self._inside(largest) if largest < self.pupil.reach else self
            return dataclasses.replace(solver._solve(recipe._replace(edge="zero")), recipe=recipe)
        if recipe.edge != "zero":
            raise InputError(f"Unknown edge {recipe.edge!r}. Use zero or free.")

        _, orders, ratios = (np.array(column) for column in zip(*recipe.shapes, strict=True))
        profiles, covered = self._profiles(recipe, ratios)
        turns = np.array([angular(m, self._angles) for m in orders])
        means = ((profiles @ self._weights) * turns).sum(axis=1)
        overlap = np.column_stack(
            [
                profile @ self._harmonic(m)
                for profile, m in zip(profiles, orders.tolist(), strict=True)
            ]
        ) - np.outer(self._mean, means)
        asked = self._products(profiles, covered, turns, orders, ratios) - np.outer(means, means)
        commands = self._inverse @ overlap
        missed = asked + commands.T @ (self.gram @ commands - 2 * overlap)
        return Basis(recipe, commands, asked, missed, overlap, self.gram)

    def _profiles(self, recipe: Recipe, ratios: Floats) -> tuple[Floats, Floats]:
        """[mode, ring]: each mode's mean over a ring, and the share of the ring inside its R."""
        inner, outer = self._edges[:-1], self._edges[1:]
        upper = np.clip(ratios[:, None], inner, outer)
        covered = (upper**2 - inner**2) / (outer**2 - inner**2)
        rho = np.minimum((inner + upper) / (2 * ratios[:, None]), 1)
        values = np.array(
            [
                peak_per_rms(n, m) * radial(n, m, row)
                for (n, m, _), row in zip(recipe.shapes, rho, strict=True)
            ]
        )
        return values * covered * recipe.scales(self.pupil.wavelength_nm)[:, None], covered

    def _products(
        self, profiles: Floats, covered: Floats, turns: Floats, orders: Floats, ratios: Floats
    ) -> Floats:
        """[mode, mode]: the weighted mean of each product of two modes."""
        ring_weights = self._weights.sum(axis=1)
        same_m = (orders[:, None] == orders) * np.where(orders == 0, 1, 0.5)
        products: Floats = (profiles * (ring_weights * self._whole)) @ profiles.T * same_m
        for ring in np.flatnonzero(~self._whole):  # partly lit, so different m mix
            on_ring = profiles[:, ring, None] * turns
            products += (on_ring * self._weights[ring]) @ on_ring.T
        # A ring's mean leaves out the step at R, which is part of what was asked for.
        step = np.sqrt((1 - covered) / np.maximum(covered, 1e-12) * ring_weights) * profiles
        products += step @ step.T * same_m * (ratios[:, None] == ratios)
        return products

    def _harmonic_of(self, m: int) -> Floats:
        """[ring, actuator]: the weighted sum round each ring of a map times cos or sin of mφ."""
        rings, spokes = self._weights.shape
        values = (self._weights * angular(m, self._angles)).ravel()
        sums = sparse.csr_array((values, np.arange(values.size), np.arange(rings + 1) * spokes))
        return self.pupil.through(sums @ self._sampler)

    def _solver_inside(self, ratio: float) -> "Solver":
        pupil = self.pupil
        beam = dataclasses.replace(pupil.beam, stop_mm=ratio * pupil.beam.radius_mm)
        return Solver(Pupil(pupil.calibration, beam, pupil.wavelength_nm), self.regularisation)
