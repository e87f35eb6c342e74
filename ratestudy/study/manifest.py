"""What a result folder holds: the resolved study, and the fingerprints of its valid rows."""

import hashlib
import json
import platform
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from ratestudy.errors import InputError, RatestudyError
from ratestudy.model.paths import signal_mesh
from ratestudy.model.sensors import CustomSensor, Sensor
from ratestudy.study.schema import Study
from ratestudy.study.usercode import NamedFunction, digest, installed_digest
from ratestudy.version import FORMAT_VERSION, NUMERICS_VERSION, __version__

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "pyarrow", "dask", "distributed", "seaborn")


class MethodFacts(NamedTuple):
    """What analysis needs to know of a method, so that it never has to import it."""

    code: str
    epsilon_order: float | None
    follows_paper: bool


@dataclass
class Manifest:
    study: Study
    identity: dict[str, Any]  # rows made under another identity are never mixed with these
    methods: dict[str, MethodFacts]
    fingerprints: dict[str, str]  # by "method/measure", and "exact"
    versions: dict[str, str]
    failures: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, study: Study) -> "Manifest":
        resolved = study.model_dump(mode="json")
        identity = {
            "model": resolved["model"],
            "seed": study.seed,
            "error": resolved["error"] | {"metrics": sorted(study.error.metrics)},
            "reference": resolved["reference"],
            "sensor code": [_sensor_code(sensor) for sensor in study.model.sensors],
            "numerical version": NUMERICS_VERSION,
        }
        methods = {name: _facts(study, name) for name in study.sweep.methods}
        mesh = {"physical": signal_mesh(study.model, study.sweep.epsilon), "reference": ()}
        fingerprints = {"exact": digest(identity)} | {
            f"{name}/{measure}": digest([identity, facts.code, mesh[measure]])
            for name, facts in methods.items()
            for measure in study.sweep.measures
        }
        versions = {"ratestudy": __version__, "python": platform.python_version()}
        versions |= {name: version(name) for name in _LIBRARIES}
        return cls(study, identity, methods, fingerprints, versions)

    @property
    def exact_epsilons(self) -> tuple[float, ...]:
        """Where V under the reference measure has Monte Carlo points to be compared with."""
        study = self.study
        wanted = study.model.d1 == 1 and "final" in study.error.metrics
        wanted &= "reference" in study.sweep.measures
        wanted &= any(facts.follows_paper for facts in self.methods.values())
        return study.sweep.epsilon if wanted else ()

    def changes_since(self, old: "Manifest") -> list[str]:
        """The changes that make the rows stored under `old` invalid."""
        shared = self.methods.keys() & old.methods.keys()
        return [key for key in self.identity if self.identity[key] != old.identity.get(key)] + [
            f"the code of {name}"
            for name in sorted(shared)
            if self.methods[name].code != old.methods[name].code
        ]

    def check_code(self) -> None:
        """On a worker: installed user code must be what the client fingerprinted."""
        expected = {name: facts.code for name, facts in self.methods.items()}
        for sensor, code in zip(
            self.study.model.sensors, self.identity["sensor code"], strict=True
        ):
            if isinstance(sensor, CustomSensor) and isinstance(sensor.function, NamedFunction):
                expected[sensor.name] = code
        for name, code in expected.items():
            if self.study.code.fingerprint(name) != code:
                raise RatestudyError(f"a worker has another version of {name} than the client")

    def to_json(self) -> str:
        content = {
            "format_version": FORMAT_VERSION,
            "file": Path(self.study.file).name,
            "study": self.study.model_dump(mode="json"),
            "source": self.study.source,
            "identity": self.identity,
            "methods": {name: facts._asdict() for name, facts in self.methods.items()},
            "fingerprints": self.fingerprints,
            "versions": self.versions,
            "failures": self.failures,
        }
        return json.dumps(content, indent=1, ensure_ascii=False) + "\n"

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        """Runs none of the user's code."""
        try:
            content = json.loads(path.read_bytes())
            if content["format_version"] != FORMAT_VERSION:
                raise InputError(
                    f"{path}: has format version {content['format_version']}, and ratestudy "
                    f"{__version__} reads only version {FORMAT_VERSION}: upgrade it"
                )
            origin = {"file": content["file"], "source": content["source"]}
            return cls(
                Study.model_validate(content["study"] | origin),
                content["identity"],
                {name: MethodFacts(**facts) for name, facts in content["methods"].items()},
                content["fingerprints"],
                content["versions"],
                content["failures"],
            )
        except InputError:
            raise
        except OSError as error:
            raise InputError(
                f"{path.parent}: holds no result ({path.name}: {error.strerror})"
            ) from error
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path}: is damaged ({error!r:.200})") from error


def _facts(study: Study, name: str) -> MethodFacts:
    try:
        method = study.code.method(name)
        order = getattr(method, "epsilon_order", None)
        order = None if order is None else float(order)
    except (ValueError, TypeError) as error:
        raise InputError(f"{study.file}: sweep.methods: {error}") from error
    follows_paper = bool(getattr(method, "follows_paper", False))
    return MethodFacts(study.code.fingerprint(name), order, follows_paper)


def _sensor_code(sensor: Sensor) -> str:
    if not isinstance(sensor, CustomSensor):
        return ""
    function = sensor.function
    if isinstance(function, NamedFunction):
        return function.code.fingerprint(function.name)
    # A closure's values are in its pickle; an importable function's body is only in its file.
    module = getattr(function, "__module__", "")
    pickled = hashlib.sha256(cloudpickle.dumps(function)).hexdigest()
    return digest([pickled, "" if module == "__main__" else installed_digest(module)])
