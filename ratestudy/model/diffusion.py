"""Signals with drift: dX = b(X)dt + σ·dW."""

import math
from collections import deque
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from ratestudy import kernels
from ratestudy.arrays import Floats
from ratestudy.errors import RatestudyError
from ratestudy.kernels.arguments import BATCH, Law, LinearLaw, Stride, new_stream
from ratestudy.model.drifts import CustomDrift, Drift, LinearDrift, affine_field
from ratestudy.model.fields import Positive, whole
from ratestudy.model.gaussian import (
    NormalStep,
    Transition,
    add_brownian,
    brownian_law,
    linear_law,
    linear_transition,
    square_root,
    standard_normals,
)
from ratestudy.model.normal_signal import NoiseCovariance, NormalSignal, Sigma, root_at
from ratestudy.model.observations import Observations
from ratestudy.model.parts import copied_for
from ratestudy.model.problem import Motion
from ratestudy.model.signal_protocol import Transitions, checked_durations


class DiffusionSignal(NormalSignal):
    """The signal dX = b(X)dt + σ·dW.

    With a linear drift and constant σ it moves exactly. Otherwise it is Euler's chain with the step
    δ = ε/⌈ε/max_step⌉, for the particles and the exact filter alike.

    Parameters
    ----------
    sigma : float, array of shape (d1,) or (d1, d1), or callable
        A number serves every coordinate, and a list is a diagonal. On a line it may be a function
        of (x), or of (x, t).
    drift : LinearDrift, PolynomialDrift, TanhDrift, CustomDrift or callable, optional
        By default there is none. A function takes (x), or (x, t).
    max_step : float, default 2^-6
    dimension : int, optional
        By default that of `sigma`, of the drift, or of the model's prior.
    covariance : float, or array of shape (d1,) or (d1, d1), optional
        σσ', in place of `sigma`. It may be singular.

    Examples
    --------
    >>> well = ratestudy.PolynomialDrift(coefficients=[0, 2.5, 0, -2.5])
    >>> signal = ratestudy.DiffusionSignal(sigma=0.3, drift=well)
    >>> x = np.full((1000, 1), 0.5)
    >>> signal.move(x, 3.0, rng)
    >>> round(float(np.median(x)), 1)
    1.0
    """

    kind: Literal["diffusion"] = "diffusion"
    sigma: Sigma = None
    drift: Drift | None = None
    max_step: Positive = 2.0**-6
    dimension: Annotated[int, whole(1, 1000)] | None = None
    covariance: NoiseCovariance | None = None

    overridable = ("velocity", "move")

    @model_validator(mode="after")
    def _drift_gets_the_time(self) -> Self:
        if self._drift_takes_time and self._replaces("velocity"):
            raise ValueError("velocity() is overridden, and cannot pass the time on to the drift")
        return self

    @property
    def _function(self) -> tuple[str, Any]:
        return "drift", self.drift

    @property
    def _drift_takes_time(self) -> bool:
        return isinstance(self.drift, CustomDrift) and self.drift.takes_time

    @property
    def is_levy(self) -> bool:
        return self.is_linear and not any(part.any() for part in self._linear_parts()[:2])

    @property
    def time_step(self) -> float | None:
        return None if self.is_linear else self.max_step

    @property
    def kernel_law(self) -> Law | None:
        if not (self.is_linear and self.built_in):
            return None
        return brownian_law(self.noise_matrix if self.is_levy else np.eye(self.d1))

    @property
    def linear_law(self) -> LinearLaw | None:
        return _linear_law(self) if self.kernel_law and not self.is_levy else None

    @property
    def brownian_axes(self) -> Floats | None:
        return self.noise_matrix.T if self.is_levy and self.built_in else None

    def velocity(self, x: Floats) -> Floats:
        """Return the drift b at each row of `x`."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.drift(copied_for(self.drift, x)) if self.drift else np.zeros(x.shape)

    def _velocity_at(self, x: Floats, time: float) -> Floats:
        if not (self.drift and self._drift_takes_time):
            return self.velocity(copied_for(self, x))
        with np.errstate(over="ignore", invalid="ignore"):
            return self.drift.at_time(copied_for(self.drift, x), time)

    def _linear_parts(self) -> tuple[Floats, Floats, Floats]:
        sigma = self.noise_matrix
        if isinstance(self.drift, LinearDrift):
            return *self.drift.arrays(), sigma @ sigma.T
        return 0 * sigma, np.zeros(self.d1), sigma @ sigma.T

    def transition(self, time: float | Floats) -> Transition:
        """Return the matrix, shift and covariance of a move over `time`, for a linear drift."""
        return self._finite(linear_transition(*self._linear_parts(), time))

    def step_from(self, x: Floats, duration: float, time: float = 0.0) -> NormalStep:
        """Return the law of one step from each row of `x`: exact, or else one of Euler's."""
        if self.is_linear:
            move = _linear_move(self, duration) if self.built_in else self.transition(duration)
            return move.applied_to(x)
        root = math.sqrt(duration) * root_at(self.sigma, self.noise_matrix, x, time)
        return NormalStep(x + duration * self._velocity_at(x, time), root)

    def legs(self, time: float, gap: float) -> list[tuple[float, int]]:
        """Return the lengths of the steps within `time` of an observation, and the number of each.

        `gap` is the time to the next observation. A move may end part way through a step.
        """
        if self.is_linear or not time > 0:
            return [(time, 1)] if time > 0 else []
        step = self.for_spacing(gap).max_step
        count = math.floor(time / step + 1e-6)
        rest = time - count * step
        return [leg for leg in ((step, count), (rest, int(rest > 1e-6 * step))) if leg[1]]

    def steps_in(self, time: Any) -> Any:
        """How many equal steps of the chain make up `time`."""
        return np.ceil(time / self.max_step * (1 - 1e-9)).astype(int)

    def for_spacing(self, epsilon: float) -> Self:
        if self.is_linear or not epsilon:
            return self
        return self.model_copy(update={"max_step": epsilon / int(self.steps_in(epsilon))})

    def stride(self, dt: float) -> Stride | None:
        return _stride(self, dt) if self.built_in else None

    def motion(self, observed: Observations) -> Motion:
        if self.is_linear or self.transitions is None:
            return Motion(self.move)
        return ChainMotion(self, observed)

    def move_from(
        self, points: Floats, time: float, dt: float | Floats, rng: np.random.Generator
    ) -> None:
        """Move each row on by `dt`, in place: exactly, or by ⌈dt/max_step⌉ equal steps."""
        durations = checked_durations(points, dt, self.d1)
        if not (len(points) and durations.any()):
            return
        if len(durations) == 1 and (stride := self.stride(float(durations[0]))):
            self._take_steps(points, float(durations[0]), stride.repeats, rng)
        elif self.is_levy:
            add_brownian(new_stream(rng), self.noise_matrix, durations, points)
        elif self.is_linear:
            self._move_linearly(points, np.broadcast_to(durations, len(points)).copy(), rng)
        else:
            self._move_by_steps(points, time, durations, rng)
        self.check(points)

    def _move_by_steps(
        self, points: Floats, time: float, durations: Floats, rng: np.random.Generator
    ) -> None:
        stream = new_stream(rng)
        sigma = self.noise_matrix
        counts = self.steps_in(durations)
        for k in range(counts.max()):
            steps = np.where(k < counts, durations / np.maximum(counts, 1), 0.0)
            now = time + k * steps.max()
            with np.errstate(over="ignore", invalid="ignore"):
                change = steps[:, None] * self._velocity_at(points, now)
                if self.has_constant_noise:
                    points += change
                    add_brownian(stream, sigma, steps, points)
                else:
                    noise = np.zeros(points.shape)
                    add_brownian(stream, sigma, steps, noise)
                    points += change + self.sigma.at_time(points, now)[:, None] * noise

    def _move_linearly(self, points: Floats, durations: Floats, rng: np.random.Generator) -> None:
        law = _linear_law(self)
        for start in range(0, len(points), 8 * BATCH):
            rows = slice(start, start + 8 * BATCH)
            x = np.array(points[rows].T, order="C")
            kernels.motion.add_linear_moves(
                law, durations[rows], rng.standard_normal(x.shape), 0, x, x.shape[1]
            )
            points[rows] = x.T

    def explosion(self) -> RatestudyError:
        if self.is_linear:
            return RatestudyError(
                "signal.drift is unstable, and takes the signal out of the range of floating "
                "point: shorten the horizon"
            )
        return RatestudyError(
            f"the signal explodes: signal.drift is too stiff for Euler steps of {self.max_step:g} "
            "(lower signal.max_step), or it drives the signal to infinity"
        )


@lru_cache(maxsize=64)
def _linear_law(signal: DiffusionSignal) -> LinearLaw:
    return linear_law(*signal._linear_parts())


@lru_cache(maxsize=64)
def _linear_move(signal: DiffusionSignal, duration: float) -> Transition:
    return signal.transition(duration)


@lru_cache(maxsize=256)
def _stride(signal: DiffusionSignal, dt: float) -> Stride | None:
    if signal.is_linear:
        step = signal.transition(dt)
        field = affine_field(step.matrix - np.eye(signal.d1), step.shift)
        return Stride(field, brownian_law(square_root(step.covariance)), 1.0, 1)
    own_field = signal.drift.field(signal.d1) if signal.drift else None
    count = int(signal.steps_in(dt))
    law = brownian_law(signal.noise_matrix)
    return own_field and Stride(own_field, law, dt / count, count)


class ChainMotion(Motion):
    """Moves a cloud by Euler's chain, and can stop between two of its steps.

    Within a step the chain keeps the velocity and σ that it had at the step's start. So a reading
    between steps changes neither the steps nor their law.
    """

    def __init__(self, signal: Transitions, observed: Observations) -> None:
        self.now = 0.0
        self._diffusion = signal
        self._chain = signal.for_spacing(observed.time_of(1))
        self._origin = 0.0  # from which the steps are counted
        # At uneven times, each gap has steps of its own.
        self._later = deque(() if observed.times is None else pairwise(observed.times.tolist()))
        self._rates: NormalStep | None = None  # in unit time, while part way through a step

    def advance(self, points: Floats, time: float, rng: np.random.Generator) -> None:
        while self._later and self._later[0][0] < time:
            start, end = self._later.popleft()
            self._advance_evenly(points, start, rng)
            self._origin = start
            self._chain = self._diffusion.for_spacing(end - start) if end > start else self._chain
        self._advance_evenly(points, time, rng)

    def _advance_evenly(self, points: Floats, time: float, rng: np.random.Generator) -> None:
        """Finish any step that was begun, take the whole steps up to `time`, and begin the next."""
        step = self._chain.max_step
        origin = self._origin
        slack = 1e-9 * step + 1e-14 * time
        done, wanted = (math.floor((t - origin + slack) / step) for t in (self.now, time))
        if self._rates is not None and wanted > done:
            done += 1
            self._glide(points, self._rates, origin + done * step, rng)
            self._rates = None
        if wanted > done:
            self._chain.move_from(points, origin + done * step, (wanted - done) * step, rng)
            self.now = origin + wanted * step
        if time - self.now > slack:
            if self._rates is None:
                mean, root = self._chain.step_from(points, 1.0, self.now)
                self._rates = NormalStep(mean - points, root)
            self._glide(points, self._rates, time, rng)
        self.now = time

    def _glide(self, x: Floats, rates: NormalStep, time: float, rng: np.random.Generator) -> None:
        """Move on to `time` within one step, at that step's velocity and σ."""
        duration = checked_durations(x, time - self.now, x.shape[1])
        noise = standard_normals(new_stream(rng), *x.shape) * np.sqrt(duration)
        x += NormalStep(duration * rates.mean, rates.root).given(noise)
        self._chain.check(x)
        self.now = time
