"""Compiling a study's kernels on two workers at once.

Tasks need the same kernels in the same order, so while one worker compiles, the others wait for it.
Here one starts on the filters' loops, which are the slowest to compile, and another on the rest.
"""

from contextlib import suppress
from functools import partial
from operator import attrgetter

import numpy as np
from distributed import fire_and_forget

from ratestudy.errors import RatestudyError
from ratestudy.execution.cluster import Cluster
from ratestudy.execution.plan import StudyPlan
from ratestudy.filters.protocol import Filter
from ratestudy.measures.atomic import AtomicMeasure
from ratestudy.measures.labelled import LabelledReader
from ratestudy.model.core import ModelCore
from ratestudy.model.observations import Observations
from ratestudy.model.paths import SamplePath

_PARTICLES = 8


def start_compiling(plan: StudyPlan, cluster: Cluster) -> None:
    """Only local workers are known to share a cache, and only our code is run outside a task."""
    study = plan.manifest.variants[0].study
    if len(cluster.workers or ()) < 2 or plan.in_numpy or study.has_users_code:
        return
    entries = filter(attrgetter("is_built_in"), study.sweep.entries)
    methods = [entry.make_with_clouds(study.code) for entry in entries]
    epsilon = min(study.sweep.epsilon)
    jobs = [partial(_take_one_step, study.model, methods, epsilon)]
    if methods and not study.observed:
        jobs.append(partial(_draw_and_read, study.model, epsilon, bool(study.sweep.batch)))
    fire_and_forget([cluster.client.submit(job, pure=False) for job in jobs])


def _take_one_step(model: ModelCore, methods: list[Filter], epsilon: float) -> None:
    observed = Observations(epsilon, np.zeros((1, model.d2)))
    rng = np.random.default_rng(0)
    for method in methods:
        with suppress(RatestudyError):  # a run that is wanted will say so
            list(method.run(model, observed, _PARTICLES, rng, observed.readouts))


def _draw_and_read(model: ModelCore, epsilon: float, has_batches: bool) -> None:
    signal = SamplePath(model, [epsilon], np.random.default_rng(0)).signal(epsilon)
    points = signal[:_PARTICLES]
    frequencies = np.ones((1, model.d1))
    AtomicMeasure(points, 1.0).shape_transform(frequencies)
    if has_batches:
        box = np.array([points.min(axis=0), points.max(axis=0)])
        LabelledReader(frequencies, box).read(points, np.empty(0, dtype=np.int32), runs=1)
