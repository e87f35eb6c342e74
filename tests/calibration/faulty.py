"""Filters that are wrong in ordinary ways. Most are the paper's filter given the wrong problem, so
that they run in batches at its speed."""

import numpy as np

import ratestudy as rs
from ratestudy.filters.branching import Branching

PAPER = rs.METHODS["branching"]


class _Misled(Branching):
    epsilon_order, follows_paper = None, False

    def problem(self, model, observed):
        return model, observed

    def run(self, model, observed, *rest):
        return PAPER.run(*self.problem(model, observed), *rest)

    def run_batch(self, model, observed, *rest):
        return PAPER.run_batch(*self.problem(model, observed), *rest)


def _with_gain(model, gain):
    sensors = [s.model_copy(update={"height": gain * s.height}) for s in model.sensors]
    return model.model_copy(update={"sensors": tuple(sensors)})


class WrongGain(_Misled):
    gain = 0.75

    def problem(self, model, observed):
        return _with_gain(model, self.gain), observed


class SlightlyWrongGain(WrongGain):
    gain = 0.91


class Blind(WrongGain):
    gain = 0.0


class Lagged(_Misled):
    def problem(self, model, observed):
        late = np.vstack([0 * observed.increments[:1], observed.increments[:-1]])
        return model, rs.Observations(observed.epsilon, late)


class Tempered(_Misled):
    """Every likelihood ratio is raised to the power 0.85."""

    def problem(self, model, observed):
        root = 0.85**0.5
        return _with_gain(model, root), rs.Observations(
            observed.epsilon, root * observed.increments
        )


class WrongMotion(_Misled):
    """The signal's weights are 1.5 times too large."""

    def problem(self, model, observed):
        signal = model.signal.model_copy(update={"isotropic": 1.5 * model.signal.isotropic})
        return model.model_copy(update={"signal": signal}), observed


class WrongPrior(_Misled):
    def problem(self, model, observed):
        shifted = tuple(np.add(model.prior.mean, 0.1 * np.array(model.prior.std)).tolist())
        prior = model.prior.model_copy(update={"mean": shifted})
        return model.model_copy(update={"prior": prior}), observed


class RoundedData(_Misled):
    """Increments are stored to half their standard deviation."""

    def problem(self, model, observed):
        unit = observed.epsilon**0.5 / 2
        return model, rs.Observations(observed.epsilon, unit * np.rint(observed.increments / unit))


class _Sound(rs.SelectionFilter):
    def select(self, step, rng):
        return PAPER.select(step, rng)


class RoundedOffspring(rs.SelectionFilter):
    """The uniform for the fractional part stops short of 1."""

    def select(self, step, rng):
        u = 0.1 + 0.8 * rng.random(len(step.weights))
        return rs.Selection(np.floor(np.exp(step.log_ratio) + u))


class SharedNumbers(rs.SelectionFilter):
    """Unbiased, but with one uniform for all particles its error does not fall with n."""

    def select(self, step, rng):
        return rs.Selection(np.floor(np.exp(step.log_ratio) + rng.random()))


class NoCompensator(_Sound):
    def run(self, model, *rest):
        class Careless(rs.Model):
            def log_ratio(self, x, increment, epsilon):
                return self.h(x) @ increment

        return super().run(Careless(**dict(model)), *rest)


class OffByFour(_Misled):
    """Divides by n - 4: a bias of order 1/n, so it does converge."""

    def run(self, model, observed, particles, *rest):
        for snapshot in super().run(model, observed, particles, *rest):
            yield rs.Snapshot(rs.AtomicMeasure(snapshot.cloud.positions, 1 / (particles - 4)))

    def run_batch(self, model, observed, particles, *rest):
        batches = super().run_batch(model, observed, particles, *rest)
        return (batch._replace(weights=1 / (particles - 4)) for batch in batches)


class ClaimsNoPenalty(_Misled):
    epsilon_order = 0.0


class ClaimsAHalf(_Misled):
    epsilon_order = -0.5
