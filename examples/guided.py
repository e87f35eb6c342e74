"""A guided filter, for a discrete signal on a line that one sensor measures."""

import numpy as np
from scipy.special import logsumexp

import ratestudy


class Guided:
    """Draws each particle's step given the next measurement, with the sensor linearised."""

    asks_the_law = True

    def run(self, model, observed, particles, rng, readouts):
        x = model.prior.sample(particles, rng)
        weights = np.full(particles, 1 / particles)
        log_mass = 0.0
        seen = 0
        for readout in readouts:
            while seen < readout.seen:
                parents = rng.choice(particles, particles, p=weights)
                step = model.signal.transition_from(x[parents], dt=1, time=seen)
                proposal = self.propose(model, step, observed.increments[seen])
                x = proposal.sample(rng)
                logs = model.law.log_ratio(x, observed, seen)
                logs += step.log_density(x) - proposal.log_density(x)
                weights = np.exp(logs - logsumexp(logs))
                log_mass += logsumexp(logs) - np.log(particles)
                seen += 1
            yield ratestudy.Snapshot(ratestudy.AtomicMeasure(x, weights, log_mass))

    def propose(self, model, step, y):
        slope = (model.h(step.mean + 1e-4) - model.h(step.mean - 1e-4)) / 2e-4
        variance = 1 / (1 / step.covariance[..., 0] + (slope / model.noise) ** 2)
        mean = step.mean + variance * slope * (y - model.h(step.mean)) / model.noise**2
        return ratestudy.NormalStep(mean, np.sqrt(variance)[:, :, None])
