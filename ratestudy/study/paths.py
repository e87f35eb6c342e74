"""A study's data sets."""

from collections.abc import Callable

from ratestudy.model.paths import DataSet, SamplePath
from ratestudy.model.randomness import generator
from ratestudy.study.schema import Study


def sample_path(study: Study, path: int) -> SamplePath:
    rng = generator(study.seed, "path", path)
    return SamplePath(study.model, study.sweep.epsilon, rng, any_horizon=study.sweep.varies_horizon)


def data_sets_on(study: Study, path: int) -> Callable[[float, str], DataSet]:
    """Return what gives a path's data set at an ε and under a measure: the record, if any."""
    real = study.observed
    observe = (lambda epsilon, measure: real) if real else sample_path(study, path).observe

    def data_set(epsilon: float, measure: str) -> DataSet:
        record = study.model.problem.bind(observe(epsilon, measure))
        return DataSet(record, study.seed, measure, path, is_real=bool(real))

    return data_set
