"""Compiling the filters' loops first.

Workers need the same kernels in the same order, so while one compiles, the others wait for it. If
one starts on the loops, which are the slowest to compile and the last to be needed, the others
compile the rest meanwhile.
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
from ratestudy.model.core import ModelCore
from ratestudy.model.observations import Observations

_PARTICLES = 8


def start_compiling(plan: StudyPlan, cluster: Cluster) -> None:
    """Only local workers are known to share a cache, and only our code is run outside a task."""
    study = plan.manifest.variants[0].study
    if len(cluster.workers or ()) < 2 or plan.in_numpy or study.has_users_code:
        return
    entries = filter(attrgetter("is_built_in"), study.sweep.entries)
    methods = [entry.make_with_clouds(study.code) for entry in entries]
    job = partial(_take_one_step, study.model, methods, max(study.sweep.epsilon))
    fire_and_forget(cluster.client.submit(job, pure=False))


def _take_one_step(model: ModelCore, methods: list[Filter], epsilon: float) -> None:
    observed = Observations(epsilon, np.zeros((1, model.d2)))
    rng = np.random.default_rng(0)
    for method in methods:
        with suppress(RatestudyError):  # a run that is wanted will say so
            list(method.run(model, observed, _PARTICLES, rng, observed.readouts))
