"""The stored columns that all the runs on one data set share."""

import math
from contextlib import suppress

import numpy as np

from ratestudy.errors import RatestudyError
from ratestudy.execution.measuring import Columns
from ratestudy.execution.tasks import TOLERANCE_WITH_DRIFT
from ratestudy.measures.trace import LOG_LIKELIHOOD, Target
from ratestudy.model.model import Model
from ratestudy.model.paths import DataSet
from ratestudy.model.problem import FOR_PARTICLES, Record
from ratestudy.model.randomness import generator, globals_for
from ratestudy.model.structure import PointLaw
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import RHO_POWERS
from ratestudy.study.limits import paths_with_exact_variances
from ratestudy.study.metrics import metric_named
from ratestudy.study.schema import Study
from ratestudy.theory.exact import DEFAULT_TOLERANCE, exact_grid, exact_mass_variance, exact_mse
from ratestudy.theory.likelihood import MOST_STEPS_ON_A_RECORD, terms_within
from ratestudy.theory.passes import pair_operations
from ratestudy.theory.scope import is_homogeneous

NO_VARIANCES = {"exact_mse": math.nan, "exact_mass_variance": math.nan}
_MOST_STEPS_ON_A_PATH = 8_000  # for which the likelihood's exact variance is computed
_MOST_OPERATIONS = 5e9  # for the exact error on one path


def columns_of_path(manifest: Manifest, data: DataSet) -> Columns:
    study = manifest.study
    columns: Columns = dict(zip(("measure", "path", "epsilon"), data.coordinates, strict=True))
    columns["log_divisor"] = float(data.record.log_noise[-1])
    columns["time_points"] = study.error.time_points if study.follows_time else 0
    if study.sweep.vary:
        columns["varied"] = float(manifest.varied)
    for name, code in manifest.metric_code.items():
        columns[metric_named(name).code_column] = code
    return columns | _difficulty(study, data)


def columns_of_target(target: Target, record: Record) -> Columns:
    columns: Columns = {"reference": str(target.name), "reference_error": target.error}
    columns["log_exact_mass"] = target.log_likelihood - float(record.log_noise[-1])
    if target.scatter:
        columns |= {"reference_scatter": list(target.scatter), "reference_offset": target.offset}
    return columns


def _difficulty(study: Study, data: DataSet) -> dict[str, float]:
    """Return σ² and its largest term, on a record or for the log-likelihood, unless that would take
    too long. A record's paths are all the same, so only its first has them."""
    is_wanted = data.path == 0 if data.is_real else LOG_LIKELIHOOD in study.error.metrics
    most = MOST_STEPS_ON_A_RECORD if data.is_real else _MOST_STEPS_ON_A_PATH
    terms = np.array([math.nan])
    if is_wanted and study.reference_kind is ReferenceKind.EXACT:
        with suppress(RatestudyError):
            method = study.reference.method
            terms = terms_within(study.model, data.record, method, most, data.is_simulated)
    return {"bootstrap_variance": terms.sum(), "hardest_step": terms.max(initial=0)}


def exact_variances(study: Study, data: DataSet) -> dict[str, float]:
    """Return the paper's exact variances given Y. They are costly, so only the first few paths get
    them."""
    model = study.model
    record = data.record
    gamma = study.error.gamma
    found = dict(NO_VARIANCES)
    is_exact = study.reference_kind is ReferenceKind.EXACT
    if not (is_exact and isinstance(model, Model) and is_homogeneous(model)) or data.is_real:
        return found
    is_far = record.within(FOR_PARTICLES).centred
    if is_far or data.path >= paths_with_exact_variances(model, record.steps):
        return found
    with suppress(RatestudyError):
        found["exact_mass_variance"] = exact_mass_variance(model, record)
    tolerance = DEFAULT_TOLERANCE if model.signal.is_levy else TOLERANCE_WITH_DRIFT
    with suppress(RatestudyError):
        if model.d1 == 1:
            grid = exact_grid(model, gamma, tolerance, record.epsilon)
            if record.steps * pair_operations(grid) < _MOST_OPERATIONS:
                found["exact_mse"] = exact_mse(model, record, gamma, tolerance)
    return found


def law_where_strongest(study: Study) -> PointLaw | None:
    """Return the law at the x with the largest |h| among 64 draws, if Lemma 3 applies."""
    model = study.model
    if not (isinstance(model, Model) and model.has_brownian_noise):
        return None
    rng = generator(study.seed, "rho")
    with globals_for(model.problem, rng):
        x = np.array(model.prior.sample(64, rng), dtype=float)
        model.signal.for_spacing(max(study.sweep.epsilon)).move(x, model.horizon / 2, rng)
    return model.problem.at(x[[(model.scaled_h(x) ** 2).sum(axis=1).argmax()]])


def rho_moments(law: PointLaw | None, record: Record) -> dict[str, float]:
    """Return means of |ρ_k|^r over k, at the one point of `law`, if there is one."""
    if law is None:
        return {}
    log_ratios = np.concatenate([np.empty((0, 1)), *law.in_chunks(record)])
    size = np.abs(np.expm1(np.minimum(log_ratios, 100)))
    return {f"rho_{r}": float((size**r).sum() / max(len(size), 1)) for r in RHO_POWERS}
