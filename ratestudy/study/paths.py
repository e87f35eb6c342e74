"""The observations on each of a study's paths."""

from collections.abc import Callable

from ratestudy.model.observations import Observations
from ratestudy.model.paths import SamplePath
from ratestudy.study.schema import Study
from ratestudy.study.seeds import generator


def sample_path(study: Study, path: int) -> SamplePath:
    rng = generator(study.seed, "path", path)
    return SamplePath(study.model, study.sweep.epsilon, rng, any_horizon=study.sweep.varies_horizon)


def observer(study: Study, path: int) -> Callable[[float, str], Observations]:
    """Return what gives a path's observations at an ε and under a measure: the record, if any."""
    if (observed := study.observed) is None:
        return sample_path(study, path).observe
    return lambda epsilon, measure: observed
