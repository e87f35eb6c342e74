"""Following Euler's chain through times that fall between its steps."""

import math
from collections import deque
from itertools import pairwise

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.kernels.stable import move_points
from ratestudy.kernels.variates import new_stream
from ratestudy.model.gaussian import brownian_law
from ratestudy.model.observations import Observations
from ratestudy.model.signal_protocol import Motion, Transitions, checked_durations


class ChainMotion(Motion):
    """Within a step the chain keeps the velocity that it had at the step's start. So a reading
    between steps changes neither the steps nor their law."""

    def __init__(self, signal: Transitions, observed: Observations) -> None:
        super().__init__(signal.move)
        self._diffusion = signal
        self._law = brownian_law(signal.noise_matrix)
        self._chain = signal.for_spacing(observed.time_of(1))
        self._origin = 0.0  # from which the steps are counted
        # At uneven times, each gap has steps of its own.
        self._later = deque(() if observed.times is None else pairwise(observed.times.tolist()))
        self._velocity: Floats | None = None  # while part way through a step

    def advance(self, points: Floats, time: float, rng: np.random.Generator) -> None:
        while self._later and self._later[0][0] < time:
            start, end = self._later.popleft()
            self._advance_evenly(points, start, rng)
            self._origin = start
            self._chain = self._diffusion.for_spacing(end - start)
        self._advance_evenly(points, time, rng)

    def _advance_evenly(self, points: Floats, time: float, rng: np.random.Generator) -> None:
        step = self._chain.max_step
        origin = self._origin
        slack = 1e-9 * step + 1e-14 * time
        done, wanted = (math.floor((t - origin + slack) / step) for t in (self.now, time))
        if self._velocity is not None and wanted > done:
            done += 1
            self._glide(points, self._velocity, origin + done * step, rng)
            self._velocity = None
        if wanted > done:
            self._chain.move(points, (wanted - done) * step, rng)
            self.now = origin + wanted * step
        if time - self.now > slack:
            if self._velocity is None:
                self._velocity = self._chain.velocity(points).copy()
            self._glide(points, self._velocity, time, rng)
        self.now = time

    def _glide(self, x: Floats, velocity: Floats, time: float, rng: np.random.Generator) -> None:
        duration = checked_durations(x, time - self.now, x.shape[1])
        x += duration * velocity
        move_points(new_stream(rng), self._law, duration, x)
        self._chain.check(x)
        self.now = time
