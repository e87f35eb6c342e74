"""Following runs along a record: their signed errors at several times."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ratestudy.arrays import Floats, Integers
from ratestudy.filters.protocol import Batch, Snapshot, worth_of
from ratestudy.measures.moments import Moments, Scale, moments_of_cloud
from ratestudy.model.core import ModelCore
from ratestudy.model.observations import Observations, Readout
from ratestudy.reference.protocol import ReferenceMoments
from ratestudy.storage.rows import KNOWN_ERRORS, OVER_TIME
from ratestudy.study.metrics import MSE
from ratestudy.study.schema import Study

_SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
_DOUBLE_ROUNDING = 1e-13  # of the largest coordinate, which a matrix can leave in one that is 0
_MISPLACED = 2  # particles, whose error a discrete coordinate is allowed


def course_readouts(study: Study, observed: Observations) -> list[Readout]:
    """Return the instants at which the reference's moments are needed."""
    if not study.follows_time:
        return [study.last_readout(observed.epsilon)]
    stored = study.followed_readouts(observed.epsilon)
    return sorted({*stored, *observed.readouts}) if MSE in study.error.metrics else stored


@dataclass(frozen=True)
class Course:
    """The instants at which runs on one record are followed, and the reference there."""

    model: ModelCore
    readouts: list[Readout]  # the last is the horizon
    stored: Integers  # the places of those whose errors are kept
    has_mse: bool  # then it has every observation
    exact: ReferenceMoments  # with a note, only the last moments are known
    scale: Scale
    particles: int  # the largest n
    note: str = ""  # why only the horizon is read

    @classmethod
    def of(
        cls,
        study: Study,
        readouts: list[Readout],
        epsilon: float,
        exact: ReferenceMoments,
        scale: Scale,
    ) -> "Course":
        """Return the course along the readouts of `course_readouts`."""
        stored = study.followed_readouts(epsilon) if study.follows_time else readouts
        return cls(
            model=study.model,
            readouts=readouts,
            stored=np.array([bisect_left(readouts, readout) for readout in stored]),
            has_mse=MSE in study.error.metrics,
            exact=exact,
            scale=scale,
            particles=study.sweep.most_particles,
        )

    @property
    def has_moments(self) -> bool:
        return not np.isnan(self.exact.moments.means[-1]).any()

    def at_horizon_only(self, note: str) -> "Course":
        return replace(self, note=note)

    @cached_property
    def places(self) -> dict[Readout, int]:
        """The readouts at which a run is read, with their places in `readouts`."""
        first = len(self.readouts) - 1 if self.note else 0
        return {self.readouts[place]: place for place in range(first, len(self.readouts))}

    @property
    def times(self) -> list[float]:
        """Those at which errors are kept."""
        return [self.readouts[place].time for place in self.stored]

    def columns(self, means: Floats) -> dict[str, Any]:
        """Return the stored columns that runs of any kind have, apart from their errors in the
        posterior's units. `means` are by run, readout and coordinate."""
        runs = len(means)
        columns: dict[str, Any] = {"times": np.tile(self.times, (runs, 1))}
        if self.scale.spacings.any():
            columns["discrete"] = np.ones(runs)
        if self.scale.is_known.any():
            offsets = self.scale.offsets(means, self.exact.moments.means)
            is_off = self.scale.is_known & (np.abs(offsets) > self._rounding)
            columns[KNOWN_ERRORS] = np.where(is_off, offsets, 0.0)[:, self.stored].reshape(runs, -1)
        return columns

    @cached_property
    def _rounding(self) -> Floats:
        """By readout and coordinate, the error that a right filter may have in a value that is
        known exactly. In single precision each step rounds it, and so does each term of a mean."""
        exact = self.exact.moments
        sizes = np.nan_to_num(np.abs(exact.means) + exact.deviations)
        # A value that passes through 0 keeps the rounding of those on either side.
        sizes = np.maximum.accumulate(np.vstack([sizes[:1], sizes, sizes[-1:]]))[2:]
        roundings = np.array([[readout.seen] for readout in self.readouts]) + self.particles / 4
        return (
            _SINGLE_ROUNDING * roundings * sizes
            + _DOUBLE_ROUNDING * sizes.max()
            + _MISPLACED / self.particles * self.scale.spacings
        )

    def mean_squares(self, means: Floats) -> Floats:
        """Return each run's `mse`, given its means by readout and coordinate.

        An extinct run counts as one draw from the exact filter does on average.
        """
        exact = self.exact.moments
        squares = self.scale.offsets(means, exact.means) ** 2
        is_extinct = np.isnan(squares).all(axis=2, keepdims=True)
        by_step = np.nansum(np.where(is_extinct, exact.deviations**2, squares), axis=2)
        # The horizon may lie after the last observation, and is then no step.
        seen = [readout.seen for readout in self.readouts]
        return by_step[:, np.unique(seen, return_index=True)[1]].mean(axis=1)


class Tracks:
    """The moments of some runs along a course, which are filled in as the runs are made."""

    def __init__(self, course: Course, runs: int, counts_particles: bool) -> None:
        """With `counts_particles`, the first run's effective sizes are measured, which is slow."""
        self._course = course
        shape = runs, len(course.readouts)
        self._moments = Moments.unknown(shape, course.exact.moments.means.shape[1])
        self._sizes = np.full(shape, np.nan)
        self._counted = set(course.stored.tolist()) if counts_particles else set()

    def read(self, readout: Readout, result: Snapshot | Batch | Moments) -> None:
        """Note all the runs at one of the course's readouts."""
        place = self._course.places[readout]
        if isinstance(result, Moments):
            self._enter(0, place, result)
            return
        model = self._course.model
        snapshots = [result] if isinstance(result, Snapshot) else map(Snapshot, result.clouds())
        for run, snapshot in enumerate(snapshots):
            self._enter(run, place, moments_of_cloud(snapshot.cloud, model))
            if run == 0 and place in self._counted:
                self._sizes[run, place] = worth_of(snapshot, model.problem.has_ties(readout.time))

    def _enter(self, run: int, place: int, moments: Moments) -> None:
        self._moments.means[run, place] = moments.means
        self._moments.covariances[run, place] = moments.covariances

    def columns(self) -> dict[str, Any]:
        """Return the stored columns, with a row for each run."""
        course = self._course
        runs = len(self._sizes)
        with np.errstate(all="ignore"):
            errors = self._moments.errors(course.exact.moments, course.scale)
        columns = {
            name: values[:, course.stored].reshape(runs, -1)
            for name, values in zip(OVER_TIME.values(), errors, strict=True)
        }
        columns |= course.columns(self._moments.means)
        columns["effective_sizes"] = self._sizes[:, course.stored]
        if course.has_mse:
            columns[MSE] = course.mean_squares(self._moments.means)
        return columns
