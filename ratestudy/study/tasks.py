"""What a worker does. A task returns its rows as Parquet, with any failures beside them."""

import math
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from ratestudy.arrays import Floats, Mask
from ratestudy.errors import RatestudyError, ToleranceError
from ratestudy.model.model import Model
from ratestudy.model.observations import Observations, count_steps
from ratestudy.model.paths import SamplePath
from ratestudy.reference import exact
from ratestudy.reference.refinement import Refined
from ratestudy.reference.solver import Trace
from ratestudy.study.gauge import Gauge
from ratestudy.study.manifest import Manifest
from ratestudy.study.seeds import generator
from ratestudy.study.store import encode_rows

RHO_POWERS = (1, 2, 4)
_CONDITIONAL_STEPS = 2**12  # steps of the pair recursion spent on each ε and measure


@dataclass
class Outcome:
    kind: str
    shard: bytes = b""
    failures: list[str] = field(default_factory=list)
    hopeless: bool = False  # the study cannot finish as it stands, and each attempt is slow

    @contextmanager
    def noting_failure(self, coordinates: str) -> Iterator[None]:
        try:
            yield
        except ToleranceError as error:
            self.failures.append(f"{coordinates}: {error} (the key is reference.tolerance)")
            self.hopeless = True
        except RatestudyError as error:
            self.failures.append(f"{coordinates}: {error}")
        except (Exception, SystemExit) as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{frame.filename.rsplit('/', 1)[-1]}, line {frame.lineno}"
            self.failures.append(f"{coordinates}: {error!r} ({place})")


@dataclass(frozen=True)
class ExactTask:
    """V under the reference measure at one ε."""

    epsilon: float

    LONGEST = 1800.0  # estimated seconds; a longer one is left out, with a note

    def __str__(self) -> str:
        return f"exact error, epsilon={self.epsilon:g}"

    def run(self, manifest: Manifest) -> Outcome:
        study, outcome = manifest.study, Outcome("exact")
        model, gamma, value, note = study.model, study.error.gamma, math.nan, ""
        with outcome.noting_failure(str(self)):
            try:
                if exact_seconds(model, gamma, self.epsilon) > self.LONGEST:
                    raise ToleranceError("the exact error would take too long at this epsilon")
                value = exact.exact_mse(model, self.epsilon, gamma)
            except ToleranceError as error:
                note = str(error)
            row = {"epsilon": self.epsilon, "exact_mse": value, "note": note}
            outcome.shard = encode_rows([row | {"fingerprint": manifest.fingerprints["exact"]}])
        return outcome


def exact_seconds(model: Model, gamma: float, epsilon: float) -> float:
    """A rough cost of the pair recursion, refinement included."""
    try:
        one_step = exact.step_seconds(exact.exact_grid(model, gamma))
    except ToleranceError:
        return math.inf
    return 4 * one_step * max(count_steps(model.horizon, epsilon), 1)


@dataclass(frozen=True)
class PathsTask:
    """The runs still missing on a block of paths, under one measure."""

    measure: str
    paths: tuple[int, ...]
    missing: Mask  # indexed by path in the block, cell, method and replicate

    def __str__(self) -> str:
        return f"measure={self.measure}, path={','.join(map(str, self.paths))}"

    def run(self, manifest: Manifest) -> Outcome:
        study, outcome, rows = manifest.study, Outcome("runs"), list[dict[str, Any]]()
        epsilons = np.array([cell.epsilon for cell in study.sweep.cells])
        manifest.check_code()
        draws = [
            SamplePath(study.model, study.sweep.epsilon, generator(study.seed, "path", path))
            for path in self.paths
        ]
        for epsilon in study.sweep.epsilon:
            missing = self.missing & (epsilons == epsilon)[:, None, None]
            wanted = np.flatnonzero(missing.any(axis=(1, 2, 3)))
            if not len(wanted):
                continue
            with outcome.noting_failure(f"{self}, epsilon={epsilon:g}"):
                gauge = Gauge(study, epsilon)
                records = [draws[p].observe(epsilon, self.measure) for p in wanted]
                tracer = gauge.tracer(records)
                for index, p in enumerate(wanted):
                    solve = partial(tracer.trace, index, study.tolerance)
                    rows += self._rows(
                        manifest, gauge, self.paths[p], records[index], solve, missing[p], outcome
                    )
        outcome.shard = encode_rows(rows) if rows else b""
        return outcome

    def _rows(
        self,
        manifest: Manifest,
        gauge: Gauge,
        path: int,
        observed: Observations,
        solve: Callable[[], Refined[Trace]],
        missing: Mask,
        outcome: Outcome,
    ) -> Iterator[dict[str, Any]]:
        study, epsilon, cells = manifest.study, observed.epsilon, manifest.study.sweep.cells
        where = f"measure={self.measure}, path={path}, epsilon={epsilon:g}"
        if outcome.hopeless:
            return
        with outcome.noting_failure(where):
            reference = solve()
            trace = gauge.with_start(reference.value)
            shared = {"measure": self.measure, "path": path, "epsilon": epsilon}
            shared |= {"log_exact_mass": trace[0][-1], "reference_error": reference.error}
            shared |= _rho_moments(study.model, observed, generator(study.seed, "rho"))
            known = cache(partial(_conditional, study.model, observed, study.error.gamma, path))
            for c, m, replicate in np.argwhere(missing).tolist():
                name, n = study.sweep.methods[m], cells[c].particles
                rng = generator(study.seed, "run", self.measure, path, epsilon, name, n, replicate)
                with outcome.noting_failure(
                    f"{where}, method={name}, particles={n}, replicate={replicate}"
                ):
                    row = shared | {"method": name, "particles": n, "replicate": replicate}
                    row |= gauge.measure(study.code.method(name), observed, n, rng, trace)
                    variances = known() if manifest.methods[name].follows_paper else _UNKNOWN
                    yield row | {
                        "exact_mse": variances.norm,
                        "exact_mass_variance": variances.mass,
                        "fingerprint": manifest.fingerprints[f"{name}/{self.measure}"],
                    }


_UNKNOWN = exact.Variances(math.nan, math.nan)


def _conditional(model: Model, observed: Observations, gamma: float, path: int) -> exact.Variances:
    """The exact variances given Y, for as many of the first paths as a fixed budget allows."""
    affordable = (path + 1) * max(observed.steps, 64) <= _CONDITIONAL_STEPS
    if model.d1 == 1 and affordable and exact_seconds(model, gamma, observed.epsilon) < 10:
        with suppress(RatestudyError):
            return exact.exact_variances(model, observed, gamma)
    return _UNKNOWN


def _rho_moments(
    model: Model, observed: Observations, rng: np.random.Generator
) -> dict[str, float]:
    """Means of |ρ_k(x)|^r over k, at the x with the largest |h| among 64 draws of the signal."""
    h = model.h(model.prior.sample(64, rng) + model.signal.sample(model.horizon / 2, 64, rng))
    strongest: Floats = h[(h * h).sum(axis=1).argmax()]
    exponent = (strongest * (observed.increments - observed.epsilon / 2 * strongest)).sum(axis=1)
    size = np.abs(np.expm1(np.minimum(exponent, 100)))
    return {f"rho_{r}": float((size**r).sum() / max(len(size), 1)) for r in RHO_POWERS}


Task = ExactTask | PathsTask
