"""What a result folder holds: the resolved study, and the fingerprints of its valid rows."""

import json
import math
import platform
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from ratestudy.errors import InputError, RatestudyError
from ratestudy.filters.methods import Method
from ratestudy.filters.plain import PlainFilter
from ratestudy.filters.protocol import Family, is_normalised
from ratestudy.model.model import Model
from ratestudy.model.parts import UsersFunction
from ratestudy.model.refusals import explain
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.storage.identity import fingerprints_of, identity_of
from ratestudy.storage.migrations import upgrade
from ratestudy.study.fingerprints import Code, method_code, named_code, object_code
from ratestudy.study.methods import STORED
from ratestudy.study.metrics import MSE, metric_named, metrics_of_functions
from ratestudy.study.own_models import AnyModel, code_behind, stored_form, stored_model
from ratestudy.study.schema import Study
from ratestudy.study.sources import is_library, loaded_digest
from ratestudy.study.usercode import NamedFunction, function_of
from ratestudy.study.variants import variants_of, with_methods, with_model_value
from ratestudy.theory.scope import is_homogeneous
from ratestudy.version import FORMAT_VERSION, NUMERICS_VERSION, __version__
from ratestudy.wording import listed

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "pyarrow", "dask", "distributed", "seaborn")
OPENING = b'{\n "format_version": '  # of every manifest.json


class MethodFacts(NamedTuple):
    """What analysis needs to know of a method, so that it never has to import it."""

    code: str
    epsilon_order: float | None
    follows_paper: bool
    normalised: bool = False
    family: str = Family.OTHER
    biased: bool = False
    is_function: bool = False  # a plain one, which gives moments or a likelihood, and no cloud


@dataclass
class Manifest:
    """The contents of manifest.json."""

    study: Study
    identity: dict[str, Any]
    methods: dict[str, MethodFacts]
    fingerprints: dict[str, str]  # by "method/measure", and "exact"
    versions: dict[str, str]
    exact_measures: tuple[str, ...]  # under which V is computed, for each ε
    failures: list[str] = field(default_factory=list)
    inherited: dict[str, str] = field(default_factory=dict)  # older fingerprints, and today's
    metric_code: dict[str, str] = field(default_factory=dict)  # digests of the user's metrics
    data: dict[str, str] = field(default_factory=dict)  # digests of the code's data files
    code: tuple[Code, ...] = ()  # all of the user's; not stored
    parts: tuple["Manifest", ...] = ()  # with sweep.vary: one plain study for each value
    varied: float = math.nan  # a part's value

    @classmethod
    def of(cls, study: Study) -> "Manifest":
        """Return a study's manifest. This imports the user's code."""
        whole = cls._of_plain(study)
        for value, variant in variants_of(whole.study) if study.sweep.vary else ():
            whole.parts += (replace(cls._of_plain(variant), varied=value),)
        return whole

    @classmethod
    def _of_plain(cls, study: Study) -> "Manifest":
        declared = {method: _declarations(study, method) for method in study.sweep.entries}
        codes = {m: method_code(study.code, m).with_data() for m in declared}
        methods = {str(m): facts._replace(code=codes[m].digest) for m, facts in declared.items()}
        study = _with_needed_metrics(study, methods)
        sensor_code = [code.with_data() for code in _codes_of_functions(study.model)]
        model_code = _model_code(study.model).with_data()
        metrics = {
            str(m.name): _own_code(study, m.name, "error.metrics").with_data()
            for m in study.error.declared
            if m.is_own
        }
        is_own = study.reference_kind is ReferenceKind.OWN
        reference = Code()
        if is_own:
            reference = _own_code(study, study.reference.method, "reference.method").with_data()
        every_code = (*codes.values(), *sensor_code, model_code, reference, *metrics.values())
        identity = identity_of(
            study,
            [code.digest for code in sensor_code],
            model_code.digest,
            NUMERICS_VERSION,
            reference.digest,
        )
        versions = {"ratestudy": __version__, "python": platform.python_version()}
        versions |= {name: version(name) for name in _LIBRARIES}

        return cls(
            study=study,
            identity=identity,
            methods=methods,
            fingerprints=fingerprints_of(study, identity, {n: f.code for n, f in methods.items()}),
            versions=versions,
            exact_measures=study.sweep.measures if _has_exact_curve(study, methods) else (),
            metric_code={name: code.digest for name, code in metrics.items()},
            data={path: found for code in every_code for path, found in code.data.items()},
            code=every_code,
        )

    @property
    def variants(self) -> tuple["Manifest", ...]:
        """The plain studies that are run: its parts, or else itself."""
        return self.parts or (self,)

    @property
    def planned_runs(self) -> int:
        return sum(variant.study.sweep.runs for variant in self.variants)

    @property
    def setting(self) -> str:
        """What sets a part apart, to put before a message about it. It is empty for any other."""
        keys = self.study.sweep.variations.get(self.varied, {})
        return "".join(f"{key}={value:g}, " for key, value in keys.items())

    def inherit(self, inherited: dict[str, str]) -> None:
        for manifest in (self, *self.parts):
            manifest.inherited = inherited

    def current(self, fingerprint: str) -> str:
        """A stored row's fingerprint, as it would be made today."""
        return self.inherited.get(fingerprint, fingerprint)

    def is_valid(self, fingerprint: str) -> bool:
        """Whether rows with this fingerprint belong to the study, at any varied value."""
        return self.current(fingerprint) in self._valid_fingerprints

    @cached_property
    def _valid_fingerprints(self) -> set[str]:
        return {each for variant in self.variants for each in variant.fingerprints.values()}

    def changes_since(self, old: "Manifest") -> list[str]:
        """The changes that make the rows stored under `old` invalid."""
        bare = [method for method in self.study.sweep.entries if method.is_bare]
        shared = self.methods.keys() & old.methods.keys()
        keys = self.identity | old.identity
        changes = [key for key in keys if self.identity.get(key) != old.identity.get(key)] + [
            f"the code of {name}" if name in bare else f"the code or parameters of {name}"
            for name in sorted(shared)
            if self.methods[name].code != old.methods[name].code
        ]
        edited = [path for path, found in self.data.items() if old.data.get(path) != found]
        if changes and edited:
            changes[-1] += f" (data files count as code: see {listed(sorted(edited)[:5])})"
        return changes

    def check_code(self) -> None:
        """Raises if this worker has imported another version of a fingerprinted package."""
        for code in self.code:
            for package, expected in code.packages.items():
                if loaded_digest(package) not in (None, expected):
                    raise RatestudyError(
                        f"a worker has another version of {package} than the client: install the "
                        "same one on every worker, restart them, and do not edit it during a run"
                    )

    def to_json(self) -> str:
        content = {
            "format_version": FORMAT_VERSION,
            "file": Path(self.study.file).name,
            "study": self.study.model_dump(mode="json"),
            "source": self.study.source,
            "identity": self.identity,
            **self._of_series(),
            "inherited": self.inherited,
            "metric_code": self.metric_code,
            "data": self.data,
            "parts": [part._as_part() for part in self.parts],
            "versions": self.versions,
            "failures": self.failures,
        }
        return json.dumps(content, indent=1, ensure_ascii=False) + "\n"

    def _of_series(self) -> dict[str, Any]:
        return {
            "methods": {name: facts._asdict() for name, facts in self.methods.items()},
            "fingerprints": self.fingerprints,
            "exact_measures": self.exact_measures,
        }

    def _as_part(self) -> dict[str, Any]:
        content = {"varied": None if math.isnan(self.varied) else self.varied, **self._of_series()}
        if isinstance(self.study.model, StateSpaceModel):  # only the user's code could make it
            content["model"] = stored_form(self.study.model)
        return content

    def _stored_part(self, content: dict[str, Any]) -> "Manifest":
        study = with_methods(self.study, content["methods"])
        varied = math.nan if content["varied"] is None else content["varied"]
        if "model" in content:
            study = study.model_copy(update={"model": stored_model(content["model"])})
        elif study.sweep.varies_model:
            with suppress(ValueError):  # a field of the user's own subclass is not stored
                study = with_model_value(study, varied)
        return replace(self, study=study, varied=varied, parts=(), **_stored_series(content))

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        """Read a manifest of any format, without running the user's code."""
        try:
            content = json.loads(path.read_bytes())
            if content["format_version"] not in range(1, FORMAT_VERSION + 1):
                raise InputError(
                    f"{path}: has format version {content['format_version']}, and ratestudy "
                    f"{__version__} reads only up to version {FORMAT_VERSION}: upgrade it"
                )
            content = upgrade(content)
            origin = {"file": content["file"], "source": content["source"]}
            whole = cls(
                study=Study.model_validate(content["study"] | origin, context=STORED),
                identity=content["identity"],
                versions=content["versions"],
                failures=content["failures"],
                inherited=content["inherited"],
                metric_code=content.get("metric_code", {}),
                data=content.get("data", {}),
                **_stored_series(content),
            )
            whole.parts = tuple(map(whole._stored_part, content.get("parts", ())))
            return whole
        except InputError:
            raise
        except OSError as error:
            raise InputError(
                f"{path.parent}: holds no result ({path.name}: {error.strerror})"
            ) from error
        except ValidationError as error:
            raise InputError(f"{path}: is damaged ({explain(error, Study)[0]:.200})") from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path}: is damaged ({error!r:.200})") from error


def _stored_series(content: dict[str, Any]) -> dict[str, Any]:
    return {
        "methods": {name: MethodFacts(**facts) for name, facts in content["methods"].items()},
        "fingerprints": content["fingerprints"],
        "exact_measures": tuple(content["exact_measures"]),
    }


def _has_exact_curve(study: Study, methods: dict[str, MethodFacts]) -> bool:
    """Whether the paper's mean square error is computed without simulation, at each ε."""
    return (
        isinstance(study.model, Model)
        and study.reference_kind is ReferenceKind.EXACT
        and study.model.d1 == 1
        and not study.sweep.record
        and not study.model.problem.growth
        and study.model.has_brownian_noise
        and is_homogeneous(study.model)
        and "final" in study.error.metrics
        and any(facts.follows_paper for facts in methods.values())
    )


def _declarations(study: Study, entry: Method) -> MethodFacts:
    """Make a method, and return what it declares of itself on the study's model."""
    try:
        method = entry.make(study.code)
        order = getattr(method, "epsilon_order", None)
        order = None if order is None else float(order)
    except (ValueError, TypeError) as error:
        raise InputError(f"{study.file}: sweep.methods: {error}") from error
    if isinstance(method, PlainFilter):
        return MethodFacts("", None, follows_paper=False, is_function=True)
    normalised = is_normalised(method)
    family = getattr(method, "family", None)
    follows_paper = bool(getattr(method, "follows_paper", False)) and not normalised
    family = family if isinstance(family, Family) else Family.OTHER
    model = study.model
    if not model.has_brownian_noise:
        # Orders are declared for Brownian noise. Counts at a bounded rate carry no penalty.
        counts = (
            isinstance(model, Model)
            and model.problem.bounds
            and all(s.law == "poisson" for s in model.sensors)
        )
        order = 0.0 if follows_paper and counts and not model.problem.is_discrete else None
        follows_paper &= isinstance(model, Model) and model.problem.depends_only_on_h
    return MethodFacts(
        "", order, follows_paper, normalised, str(family), getattr(method, "biased", False) is True
    )


def _with_needed_metrics(study: Study, methods: dict[str, MethodFacts]) -> Study:
    normalised = [name for name, facts in methods.items() if facts.normalised]
    if normalised and not study.has_reference:
        raise InputError(
            f"{study.file}: sweep.methods: {normalised[0]} gives no likelihood, which is all that "
            "is measured without a reference"
        )
    if not study.has_reference:
        return study
    is_own = study.reference_kind is ReferenceKind.OWN
    if is_own or any(facts.is_function for facts in methods.values()):
        study = _with_metrics_of_functions(study)
    return _with_normalised_first(study) if normalised else study


def _with_normalised_first(study: Study) -> Study:
    """Put a normalised metric first, so that the main figures can show every method."""
    names = study.error.metrics
    first = [name for name in names if metric_named(name).normalised] or ["normalised"]
    return _with_metrics(study, [*first, *names])


def _with_metrics_of_functions(study: Study) -> Study:
    """Add the metrics that a plain function can have. They replace the default one."""
    names = study.error.metrics if "metrics" in study.error.model_fields_set else ()
    added = metrics_of_functions(study.model)
    shared = [name for name in names if name in (*added, MSE)]
    return _with_metrics(study, [*shared, *added, *names])


def _with_metrics(study: Study, names: list[str]) -> Study:
    error = study.error.model_copy(update={"metrics": tuple(dict.fromkeys(names))})
    return study.model_copy(update={"error": error})


def _codes_of_functions(model: AnyModel) -> list[Code]:
    """Digest each function of the user's in a model. A built-in part has one empty digest."""
    functions: list[Any] = []
    if isinstance(model, StateSpaceModel):
        functions = code_behind(model)
    else:
        for part in (*model.sensors, *model.signal.inner_parts):
            functions += part.functions.values() if isinstance(part, UsersFunction) else [None]
    return [_code_of(function) for function in functions]


def _code_of(function: Any) -> Code:
    if isinstance(function, NamedFunction):
        return named_code(function.code, function.name)
    return Code() if function is None else object_code(function)


def _own_code(study: Study, name: str, key: str) -> Code:
    """Digest the user's metric or reference."""
    try:
        return _code_of(function_of(name, study.code))
    except InputError as error:
        raise InputError(f"{study.file}: {key}: {error}") from error


def _model_code(model: AnyModel) -> Code:
    """Digest the parts that are the user's own subclasses."""
    own = [part for part in model.components if not is_library(type(part).__module__)]
    return object_code(own) if own else Code()
