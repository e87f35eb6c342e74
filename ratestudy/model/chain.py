"""Following Euler's chain through times that fall between its steps."""

import math
from collections import deque
from itertools import pairwise

import numpy as np

from ratestudy.arrays import Floats
from ratestudy.kernels.arguments import new_stream
from ratestudy.model.gaussian import NormalStep, standard_normals
from ratestudy.model.observations import Observations
from ratestudy.model.problem import Motion
from ratestudy.model.signal_protocol import Transitions, checked_durations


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
