"""The runs of a check, which are kept as arrays of errors from one look to the next."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from ratestudy.arrays import Floats
from ratestudy.check import evidence
from ratestudy.check.evidence import Case, Evidence, Instant, Limits, Rungs, TakenLook
from ratestudy.check.watch import Watch
from ratestudy.errors import RatestudyError, ToleranceError
from ratestudy.filters.methods import Method, Runner
from ratestudy.filters.plain import PlainFilter
from ratestudy.measures.trace import (
    FILTERED,
    KNOWN,
    LOG_LIKELIHOOD,
    MEAN,
    OVER_TIME,
    SHAPE,
    SMOOTHED,
    ReadoutPlan,
    Scatter,
    Trace,
    errors_of,
)
from ratestudy.model.core import ModelCore
from ratestudy.model.observations import Observations
from ratestudy.model.paths import PHYSICAL, DataSet, SamplePath
from ratestudy.model.randomness import generator, globals_put_back, seed_globals
from ratestudy.reference.particles import is_precise
from ratestudy.reference.protocol import Reference, ReferenceKind, Targets, with_offer
from ratestudy.stats import bias
from ratestudy.stats.outputs import Output, Signed
from ratestudy.stats.typical import FEWEST_PATHS, known_mean, log_spread

# Of a measured error, that a particle reference's own may be. Its variance is then about half the
# filter's, and can still be taken off.
_MOST_SHARE = 0.6
_NO_SCATTER = Scatter(math.nan, math.nan, math.nan)


@dataclass(frozen=True)
class Trial:
    """What a check tests, and on what."""

    method: Method
    runner: Runner
    model: ModelCore
    epsilon: float
    record: Observations | None  # a real one, in place of simulated data sets
    replicates: int  # on each data set at each n. On a real record each run is a path, so it is 1
    seed: int
    tolerance: float  # of an exact reference
    reference_of: Callable[[ModelCore, int], Reference]  # takes the particles, if it has any
    watch: Watch
    amended: Callable[[Trace], Trace] = lambda trace: trace  # each run, to try out a cause


class Design(NamedTuple):
    """The size of one look."""

    sizes: tuple[int, ...]  # the values of n, in increasing order
    paths: int
    reference_size: int  # the particles in each run of a particle reference


class Runs:
    """Makes each run of a check once, and gives the evidence of any look."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self._data_sets: dict[int, DataSet] = {}
        self._targets: Targets | None = None
        self._reference_size = 0
        self._is_sampled = False  # whether some output has been compared with particles
        self._cells: dict[tuple[int, int], dict[str, Any]] = {}  # by path and n, with a row a run
        self._looks: dict[tuple[Any, ...], TakenLook] = {}
        self._paces: list[float] = []  # seconds for one particle, on each data set in turn
        self._threads = ThreadpoolController()
        self.note = ""  # why some run could be read only at the horizon
        self.solvers: set[str] = set()

    @cached_property
    def plan(self) -> ReadoutPlan:
        readouts = self.data_set(0).record.readouts
        is_function = isinstance(self.trial.runner, PlainFilter)
        return ReadoutPlan(
            readouts[-1:], readouts, has_clouds=not is_function, needs_every_time=is_function
        )

    def data_set(self, path: int) -> DataSet:
        trial = self.trial
        if path not in self._data_sets:
            observed = trial.record
            if observed is None:
                rng = generator(trial.seed, "path", path)
                observed = SamplePath(trial.model, [trial.epsilon], rng).observe(trial.epsilon)
            record = trial.model.problem.bind(observed)
            self._data_sets[path] = DataSet(record, trial.seed, PHYSICAL, path, bool(trial.record))
        return self._data_sets[path]

    def targets(self, design: Design) -> Targets:
        """Return a look's references. They are kept, unless they are particles and too few."""
        is_outgrown = self._is_sampled and self._reference_size != design.reference_size
        if self._targets is None or is_outgrown:
            self._reference_size = design.reference_size
            reference = self.trial.reference_of(self.trial.model, design.reference_size)
            self._targets = Targets(reference, self.plan, keeps=True)
        return self._targets

    def trace(
        self, data: DataSet, n: int, plan: ReadoutPlan, *coordinates: str | int | float
    ) -> Trace:
        """Make one run of the filter, which depends only on the seed and these coordinates."""
        trial = self.trial
        seed_globals(trial.seed, *coordinates)
        rng = generator(trial.seed, "run", *coordinates)
        with np.errstate():  # undoes any np.seterr in the user's code
            (trace,) = trial.runner.traces(trial.model, data.record, n, 1, rng, plan)
        return trial.amended(trace)

    def _make_missing(self, design: Design) -> None:
        watch = self.trial.watch
        targets = self.targets(design)
        plan = replace(self.plan, particles=design.sizes[-1])
        with globals_put_back():
            for path in range(design.paths):
                started = watch.elapsed
                missing = [n for n in design.sizes if (path, n) not in self._cells]
                for n in missing:
                    self._cells[path, n] = self._cell(self.data_set(path), n, targets, plan)
                if missing:
                    self._paces.append((watch.elapsed - started) / sum(missing))

    def expected_seconds(self, design: Design) -> float:
        """Return how long a look's missing runs would take, at the usual pace of the latest."""
        cells = product(range(design.paths), design.sizes)
        particles = sum(n for path, n in cells if (path, n) not in self._cells)
        return particles * float(np.median(self._paces[-FEWEST_PATHS:] or 0))

    def finished_paths(self, design: Design) -> int:
        """Return on how many of a look's data sets every run has been made."""
        return sum((path, design.sizes[-1]) in self._cells for path in range(design.paths))

    def _cell(self, data: DataSet, n: int, targets: Targets, plan: ReadoutPlan) -> dict[str, Any]:
        """Make the runs on one data set at one n, and return their errors and other facts."""
        method = self.trial.method
        self.trial.watch.before_run(data.path)  # of the reference
        try:
            # Threads slow such small products down, by many times on a busy machine.
            with self._threads.limit(limits=1, user_api="blas"):
                by_run = [targets.of(data, number) for number in range(self.trial.replicates)]
        except ToleranceError as error:  # only a solver raises it
            raise with_offer(error) from None
        rows = []
        for number, target in enumerate(by_run):
            self.trial.watch.before_run(data.path)
            own_plan = plan.at_horizon_only(target.trace.note)
            with method.naming_the_run(data.path, n):
                trace = self.trace(data, n, own_plan, *data.coordinates, method, n, number)
                errors = errors_of(trace, target, plan)
            self.note = self.note or trace.note
            self.solvers.add(target.name)
            row: dict[str, Any] = {name: values[0] for name, values in errors.signed.items()}
            row["extinct"] = trace.extinct[0]
            row["alive"] = trace.work["alive"][0] if trace.work else math.nan
            row["discrete"] = target.scale.spacings.any()
            row["reference error"] = target.error
            row["scatter"] = target.scatter or _NO_SCATTER
            row["smoothed scatter"] = errors.smoothed_scatter or _NO_SCATTER
            self._is_sampled |= bool(target.scatter or errors.smoothed_scatter)
            row["log noise"] = data.record.log_noise[-1]
            row["log mass"] = target.log_likelihood - row["log noise"]
            rows.append(row)
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def look(self, design: Design) -> "Look":
        """Make any of a look's runs that are missing, and return them all."""
        self._make_missing(design)
        cells = [[self._cells[path, n] for n in design.sizes] for path in range(design.paths)]
        arrays = {}
        for name, example in {k: v for row in cells for c in row for k, v in c.items()}.items():
            blank = np.zeros_like(example)  # only some paths may have a coordinate that is known
            arrays[name] = np.array([[cell.get(name, blank) for cell in row] for row in cells])
        return Look(self, design, arrays)

    def is_repeatable(self, n: int) -> bool:
        """Whether two runs with the same `rng` and the same global generators are the same."""
        try:
            with globals_put_back():
                pair = [self.trace(self.data_set(0), n, self.plan, "probe", 0) for _ in range(2)]
        except RatestudyError:  # a rare failure shows nothing about `rng`
            return True
        first, second = (
            [trace.log_likelihoods, *(trace.moments or ()), *(trace.smoothed or ())]
            for trace in pair
        )
        return all(map(partial(np.allclose, atol=0, equal_nan=True), first, second))

    def forget(self) -> None:
        """Drop the errors so far, whose reference has proved too coarse."""
        self._cells.clear()
        self._looks.clear()

    def take_second_looks(self, design: Design, cases: Sequence[Case], most: int) -> None:
        """Look again at these cases, with at most `most` particles."""
        from ratestudy.check.second_looks import FurtherRuns, more_particles, second_looks

        trial = self.trial
        more = more_particles(design.sizes, most)
        plan = replace(self.plan, particles=design.sizes[-1]).at_horizon_only(self.note)

        def runs_on(path: int, epsilon: float) -> FurtherRuns:
            data = self.data_set(path)
            targets = [self.targets(design).of(data, number) for number in range(trial.replicates)]
            return FurtherRuns(
                trial.model,
                trial.method,
                trial.runner,
                data,
                targets,
                plan,
                before_run=trial.watch.before_run,
            )

        for case, found in second_looks(cases, design.sizes, more, runs_on):
            self._looks[case.place] = TakenLook(found, more)

    def look_at(self, case: Case) -> TakenLook | None:
        return self._looks.get(case.place)

    @cached_property
    def hardest_step(self) -> float:
        """The largest term of σ² on a real record, or NaN if no solver gives it."""
        from ratestudy.reference.exact import Exact
        from ratestudy.theory.likelihood import MOST_STEPS_ON_A_RECORD, terms_within

        reference = self._targets and self._targets.reference
        assert isinstance(reference, Exact)
        record = self.data_set(0).record
        with suppress(RatestudyError):
            terms = terms_within(self.trial.model, record, reference.method, MOST_STEPS_ON_A_RECORD)
            return float(terms.max(initial=0))
        return math.nan


class Look:
    """The runs of one look. Its arrays are by path, n and run, and then by time and coordinate."""

    def __init__(self, runs: Runs, design: Design, arrays: dict[str, Floats]) -> None:
        self.runs = runs
        self.design = design
        self.reference = runs.targets(design).reference
        self._arrays = arrays
        self._is_sampled = self.reference.kind is ReferenceKind.PARTICLES
        self._is_one_record = runs.trial.record is not None
        self._unit_size = min(evidence.RUNS_IN_A_UNIT, design.paths) if self._is_one_record else 1
        self.likelihood_errors = arrays[LOG_LIKELIHOOD][..., 0, 0]
        self.has_likelihood = bool(np.isfinite(self.likelihood_errors).any())
        self.solver_error = 0.0 if self._is_sampled else float(arrays["reference error"].max())

    def _scatters(self, name: str) -> Floats:
        """Return a particle reference's typical Scatter, in a row for each n."""
        return np.exp(known_mean(np.log(self._arrays[name]), axis=(0, 2)))

    @property
    def scatter(self) -> Scatter | None:
        """That of the reference for the largest n, if it is made of particles."""
        return Scatter(*self._scatters("scatter")[-1].tolist()) if self._is_sampled else None

    @cached_property
    def smoothed_scatter(self) -> Scatter | None:
        """The same, for the reference of any smoothed moments."""
        scatter = self._scatters("smoothed scatter")[-1]
        return None if np.isnan(scatter).all() else Scatter(*scatter.tolist())

    def _has_sampled_reference(self, output: str) -> bool:
        return self.smoothed_scatter is not None if output in SMOOTHED else self._is_sampled

    def _by_unit(self, values: Floats) -> Floats:
        """Make the paths of each independent unit into its runs."""
        if not self._is_one_record:
            return values
        units = len(values) // self._unit_size
        runs = values[: units * self._unit_size, :, 0]
        return runs.reshape(units, self._unit_size, *runs.shape[1:]).swapaxes(1, 2)

    def _signed(self, name: str) -> Floats:
        """Return an output's errors, with a value for the runs that are extinct."""
        errors = self._arrays[name]
        if name == LOG_LIKELIHOOD:
            return np.where(errors == -np.inf, math.log(evidence.LEAST_LIKELIHOOD_RATIO), errors)
        is_extinct = self._arrays["extinct"][..., None, None]
        return np.where(np.isnan(errors) & is_extinct, evidence.EXTINCT_ERROR, errors)

    def _gives(self, name: str) -> bool:
        """Whether the filter is judged on an output: on just what it and the reference give."""
        if name not in self._arrays:
            return False
        is_one_atom = (self._arrays["alive"] == 1).all() and self.design.sizes[-1] > 1
        if is_one_atom and name not in (MEAN, LOG_LIKELIHOOD):  # which is a mean, and no posterior
            return False
        if name == LOG_LIKELIHOOD:
            return not (np.isnan(self.likelihood_errors).any() or self._has_fixed_mass)
        return bool((~np.isnan(self._arrays[name]).all(axis=(1, 2, 3, 4))).mean() >= 1 / 2)

    @property
    def _has_fixed_mass(self) -> bool:
        log_masses = self._arrays["log mass"].mean(axis=2)
        errors = self._mass_errors.mean(axis=2)
        return self.runs.plan.has_clouds and bias.has_fixed_mass(log_masses, errors)

    @cached_property
    def _mass_errors(self) -> Floats:
        return bias.mass_errors(self.likelihood_errors)

    @cached_property
    def outputs(self) -> dict[str, Output]:
        trial = self.runs.trial
        # The filter over time is known only to be within the tolerance. Kalman's has no error.
        solver_error = self.solver_error and max(self.solver_error, trial.tolerance)
        is_discrete = bool(self._arrays["discrete"].any())
        limits = Limits(
            solver_error, self.runs.plan.horizon.seen, self.design.sizes[-1], is_discrete
        )
        outputs: dict[str, Output] = {}
        for name in filter(self._gives, (*OVER_TIME, SHAPE, LOG_LIKELIHOOD)):
            errors = self._by_unit(self._signed(name))
            logs = evidence.log_errors_of(errors.reshape(*errors.shape[:3], -1)).mean(axis=2)
            signed = Signed.of(errors, share_noise=self._has_sampled_reference(name))
            outputs[name] = evidence.output_of(name, logs, signed, outputs, limits)
        if not outputs:  # every coordinate is known exactly
            unknown = np.full(self._by_unit(self.likelihood_errors).shape[:2], math.nan)
            return {MEAN: Output(unknown, None, 0.0)}
        return outputs | self._beside_particles(outputs)

    def _beside_particles(self, outputs: dict[str, Output]) -> dict[str, Output]:
        """Return the outputs whose reference is made of particles, with its own variance taken off
        their errors, up to the first n at which they are too near it."""
        likelihoods = self._by_unit(self._signed(LOG_LIKELIHOOD))[..., 0, 0]
        spreads = log_spread((likelihoods**2).mean(axis=2), likelihoods.shape[2])
        unknown = np.full_like(spreads, math.nan)

        def logs(names: Sequence[str]) -> list[Floats]:
            return [outputs[name].log_errors if name in outputs else unknown for name in names]

        shares = evidence.reference_shares(
            self._scatters("scatter"), [*logs(FILTERED[:2]), spreads]
        )
        shares |= evidence.smoother_shares(self._scatters("smoothed scatter"), logs(SMOOTHED))
        corrected = {}
        for name in filter(self._has_sampled_reference, outputs):
            output = outputs[name]
            share = np.nan_to_num(shares[name])
            is_resolved = np.logical_and.accumulate(share <= _MOST_SHARE)
            own = output.log_errors + np.log1p(-(np.where(is_resolved, share, 0) ** 2)) / 2
            corrected[name] = replace(output, log_errors=own, resolved=int(is_resolved.sum()))
        return corrected

    @property
    def is_refused(self) -> bool:
        """Whether its reference is made of particles, whose runs do not agree."""
        scatters = filter(None, (self.scatter, self.smoothed_scatter))
        return not all(is_precise(scatter, self.has_likelihood) for scatter in scatters)

    def _has_steady_bias(self) -> bool:
        arrays = self._arrays
        errors = self._mass_errors[..., None]
        if SHAPE in self.outputs:
            errors = np.concatenate([errors, arrays[SHAPE][..., 0, :] * (1 + errors)], axis=3)
        of_reference = math.sqrt((arrays["reference error"] ** 2).mean())
        if self._is_sampled:  # the variance of its log-likelihood, which dividing by that adds
            of_reference = float((arrays["scatter"][..., -1] ** 2).mean())
        sizes = np.array(self.design.sizes, dtype=float)
        ones = np.ones(len(sizes))
        runs = np.full(errors.shape[:2], float(errors.shape[2]))
        signed = bias.SignedErrors(
            means=errors.mean(axis=2),
            squares=(errors**2).mean(axis=2),
            runs=runs,
            log_masses=arrays["log mass"].mean(axis=2),
            epsilon=ones,
            particles=sizes,
            planned=runs[0],
            floor=bias.bias_floor(of_reference, self._is_sampled, not self.runs.plan.has_clouds),
            is_one_record=self._is_one_record,
        )
        logs = self._signed(LOG_LIKELIHOOD)[..., 0]
        moments = logs.mean(axis=2), (logs**2).mean(axis=2)
        scatter = bias.scatter_between_runs(*moments, runs, ones, self._is_one_record)
        return signed.has_steady_bias(~(scatter > bias.MOST_SCATTER))

    def _may_lag(self) -> bool:
        if not self._is_one_record:
            return False
        hardest = self.runs.hardest_step if self.reference.kind is ReferenceKind.EXACT else math.nan
        squares = self._signed(LOG_LIKELIHOOD)[:, -1] ** 2 if self.has_likelihood else None
        return evidence.may_lag(hardest, self.design.sizes[-1], squares)

    def _rungs(self) -> list[Rungs]:
        """Return the errors in which suspects are sought. The shape adds little to the moments."""
        sizes, paths, _ = self.design
        if paths < FEWEST_PATHS or len(sizes) < 2:
            return []
        outputs = {name: output for name, output in self.outputs.items() if name != SHAPE}
        known = self._arrays.get(KNOWN, np.zeros(1))
        rungs = Rungs(
            epsilon=self.runs.trial.epsilon,
            sizes=sizes,
            outputs=outputs,
            known=Signed.of(self._by_unit(known)) if known.any() else None,
            has_died=self._by_unit(self._arrays["extinct"]).sum(axis=2) > 0,
            unit_size=self._unit_size,
            is_sampled=self._is_sampled,
        )
        return [rungs]

    def evidence(self) -> Evidence:
        """Return it with the second looks that have been taken so far."""
        runs = self.runs
        problem = runs.trial.model.problem
        times = [Instant(runs.trial.epsilon, readout.time) for readout in runs.plan.followed]
        largest = self.likelihood_errors[:, -1].mean(axis=1), self._arrays["log noise"][:, -1, 0]
        is_ours = self.reference.kind is not ReferenceKind.OWN
        return Evidence(
            sizes=self.design.sizes,
            paths=self.design.paths,
            unit_size=self._unit_size,
            outputs=self.outputs,
            suspects=evidence.examined(self._rungs(), runs.look_at),
            times=times,
            horizons=times[-1:],
            is_one_record=self._is_one_record,
            is_over_time=not runs.note,
            extinct=float(self._arrays["extinct"][:, -1].mean()),
            may_lag=self._may_lag(),
            has_steady_bias=self._has_steady_bias,
            omits_divisor=runs.plan.has_clouds and bias.explained_by_divisor(*largest),
            is_discrete=problem.is_discrete,
            dimension=problem.d1,
            shares_density=is_ours and bool(problem.own_density),
        )
