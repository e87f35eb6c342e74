"""The bootstrap filter of the package `particles`, on its own stochastic volatility model."""

from particles import SMC, state_space_models

import ratestudy


class Smc:
    ordinary_likelihood = True  # logLt is the log-likelihood itself

    def run(self, model, observed, particles, rng, readouts):
        theirs = state_space_models.StochVol(mu=-1.0, rho=0.8, sigma=0.6)
        bootstrap = state_space_models.Bootstrap(ssm=theirs, data=observed.increments[:, 0])
        smc = SMC(fk=bootstrap, N=particles, collect="off")
        for readout in readouts:
            while smc.t < readout.seen:
                next(smc)
            yield ratestudy.Snapshot(ratestudy.AtomicMeasure(smc.X[:, None], smc.W, smc.logLt))
