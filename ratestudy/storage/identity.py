"""What rows depend on. Rows made under different identities are never mixed."""

from typing import Any

from pydantic import BaseModel

from ratestudy.model.fields import name_of
from ratestudy.model.model import Model
from ratestudy.model.parts import UsersFunction
from ratestudy.model.paths import PHYSICAL
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.model.trajectories import signal_mesh
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.study.own_models import stored_form
from ratestudy.study.record_settings import record_digest
from ratestudy.study.schedule import Reading
from ratestudy.study.schema import Study
from ratestudy.study.sources import digest

EXACT = "exact"  # the fingerprint of rows that depend on no method


def _settings(value: Any) -> Any:
    """Return settings as plain data, without the keys that have their defaults.

    So a new optional key changes no fingerprint. In return, a default can never change.
    """
    if isinstance(value, tuple):
        return [_settings(item) for item in value]
    if not isinstance(value, BaseModel):
        return value
    functions = value.functions if isinstance(value, UsersFunction) else {}
    given = dict(value) | {key: name_of(function) for key, function in functions.items()}
    fields = type(value).model_fields
    return {
        key: _settings(item)
        for key, item in given.items()
        if key in fields and (key == "kind" or not _is_default(item, fields[key].default))
    }


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def identity_of(
    study: Study,
    sensor_code: list[str],
    model_code: str,
    numerical_version: int,
    reference_code: str = "",
) -> dict[str, Any]:
    """Return all that a study's rows depend on, apart from their method.

    Metrics count only through the instants that they read, which decide a run's draws.
    """
    error = _settings(study.error)
    error.pop("metrics", None)
    error.pop("target", None)
    if Reading.TIME_GRID not in study.error.readings:
        error.pop("time_points", None)
    if isinstance(study.model, StateSpaceModel):
        model = stored_form(study.model)
    elif model_code:
        model = study.model.model_dump(mode="json")
    else:
        model = _settings(study.model)
    return (
        {
            "model": model,
            "seed": study.seed,
            "error": error | {"readings": sorted(study.error.readings)},
            "reference": _settings(study.reference),
            "sensor code": sensor_code,
            "model code": model_code,
            "numerical version": numerical_version,
        }
        | _of_record(study)
        | _of_reference(study, reference_code)
    )


def _of_record(study: Study) -> dict[str, Any]:
    return {"record": record_digest(study.observed)} if study.observed else {}


def _of_reference(study: Study, code: str) -> dict[str, Any]:
    """Return what a reference other than our exact ones depends on, beyond its own keys."""
    particles, runs = study.reference_size
    by_kind: dict[ReferenceKind, dict[str, Any]] = {
        ReferenceKind.EXACT: {},
        ReferenceKind.PARTICLES: {"the size of the particle reference": [particles, runs]},
        ReferenceKind.OWN: {"reference code": code},
        ReferenceKind.NONE: {"the need for a reference": False},
    }
    return by_kind[study.reference_kind]


def mesh_of(study: Study, measure: str) -> tuple[float | str, ...]:
    """Return what decides how a study's paths are drawn, apart from its model and seed."""
    sweep = study.sweep
    if sweep.record:
        return ()
    model = study.model
    spacings: tuple[float, ...] = ()
    if isinstance(model, Model) and measure == PHYSICAL:
        spacings = signal_mesh(model.signal, model.horizon, sweep.epsilon, sweep.varies_horizon)
    return (*spacings, "any horizon") if sweep.varies_horizon else spacings


def series_fingerprint(
    identity: dict[str, Any], code: str, mesh: tuple[float | str, ...], *batching: Any
) -> str:
    return digest([identity, code, mesh, *batching])


def fingerprints_of(
    study: Study, identity: dict[str, Any], codes: dict[str, str]
) -> dict[str, str]:
    """Return the fingerprint of valid rows for each "method/measure", and for EXACT."""
    batching = (study.sweep.batch, study.sweep.allocation) if study.sweep.batch else ()
    meshes = {measure: mesh_of(study, measure) for measure in study.sweep.measures}
    return {EXACT: digest(identity)} | {
        f"{method}/{measure}": series_fingerprint(identity, code, mesh, *batching)
        for method, code in codes.items()
        for measure, mesh in meshes.items()
    }
