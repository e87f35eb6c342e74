"""Stored rows of a known law, for testing what is concluded from them."""

import numpy as np

import ratestudy as rs
from ratestudy.analysis.claims import judge
from ratestudy.analysis.paper import CLAIMS
from ratestudy.analysis.samples import load_samples
from ratestudy.storage.manifest import Manifest
from ratestudy.storage.rows import Block, Kind, encode
from ratestudy.storage.store import Store
from tests.support import model

LADDER = [2.0**-k for k in range(2, 15, 2)]
METRICS = ["final", "rms-sup", "rms-sup-increment", "normalised"]


def power_law(a, b=-0.5):
    return lambda epsilon, n: epsilon**a * n**b


def store_rows(
    folder,
    rms=None,
    noise=0.05,
    rho=lambda epsilon: 0.4 * epsilon**0.5,
    mass_spread=0.2,
    scatter=lambda epsilon, n: 0.3 / n**0.5,
    bias=lambda epsilon, n, log_mass: 0.0,
    wave_bias=0.0,
    mass=lambda epsilon, n: 1.0,
    over_exact=1.0,
    exact=None,
    onset=(0.5, 0.5),
    reference_error=1e-9,
    order=-0.25,
    paper=True,
    drop=(),
    lose=False,
    study=None,
    **sweep,
):
    """Each error is rms(ε, n) × the path's mass × lognormal `noise`. Relative errors on test
    functions are lognormal, with the mean `bias` and the spread `scatter`."""
    rms, rng = rms or power_law(-0.25), np.random.default_rng(0)
    sweep = {
        "epsilon": LADDER,
        "particles": [128, 512, 2048],
        "paths": 128,
        "replicates": 2,
    } | sweep
    settings = {"model": model(), "sweep": sweep, "error": {"metrics": METRICS}} | (study or {})
    study = rs.Study(**settings)
    manifest, store, sweep = Manifest.of(study), Store(folder), study.sweep
    manifest.methods = {
        "branching": manifest.methods["branching"]._replace(
            epsilon_order=order, follows_paper=paper
        )
    }
    manifest.exact_measures = sweep.measures if exact else ()
    store.begin(manifest, overwrite=True)
    place = [
        (path, c, replicate, run)
        for c, cell in enumerate(sweep.cells)
        for path in range(sweep.paths)
        for replicate in range(sweep.replicates)
        for run in range(sweep.batch_size(cell.particles))
    ]
    path, c, replicate, run = np.transpose(place[lose:])
    epsilon, n = np.array(sweep.cells)[c].T
    log_mass = rng.normal(-(mass_spread**2), mass_spread, sweep.paths)[path]
    square = (rms(epsilon, n) * np.exp(log_mass + rng.normal(-(noise**2), noise, len(n)))) ** 2
    spread = np.broadcast_to(scatter(epsilon, n), len(n))[:, None]
    signed = np.expm1(spread * rng.normal(size=(len(n), 3)) - spread**2 / 2)
    signed[:, 0] += bias(epsilon, n, log_mass)
    signed[:, 2] += wave_bias
    log_mass = log_mass + np.log(mass(epsilon, n))
    columns = {
        "measure": sweep.measures[0],
        "method": "branching",
        "fingerprint": manifest.fingerprints[f"branching/{sweep.measures[0]}"],
        **{"path": path, "epsilon": epsilon, "particles": n.astype(int)},
        **{"replicate": replicate, "run": run, "extinct": False, "alive": 2, "seconds": 1 / n},
        **{name: square for metric in study.error.declared for name in metric.columns},
        **{"mass_error": signed[:, 0], "cos_error": signed[:, 1], "sin_error": signed[:, 2]},
        **{"wave_errors": signed[:, 1:], "normalised_wave_errors": signed[:, 1:]},
        **{"particle_steps": 10**6, "disturbed": (10**6 * epsilon**0.5).astype(int)},
        **{"log_exact_mass": log_mass, "reference_error": reference_error},
        "exact_mse": n * (rms(epsilon, n) * np.exp(log_mass) / over_exact) ** 2,
        "exact_mass_variance": n
        * np.expm1(spread[:, 0] ** 2)
        * (np.exp(log_mass) / over_exact) ** 2,
        **{f"rho_{r}": (rho(epsilon) * rng.lognormal(0, 0.01, len(n))) ** r for r in (1, 2, 4)},
    }
    kept = {name: values for name, values in columns.items() if name not in drop}
    store.add(Kind.RUNS, encode(Kind.RUNS, [Block(len(n), kept)]))
    own = {"fingerprint": manifest.fingerprints["exact"]}
    if onset:
        rows = [own | {"metric": m, "steady": onset[0], "growing": onset[1]} for m in METRICS]
        store.add(Kind.ONSET, encode(Kind.ONSET, [Block(1, row) for row in rows]))
    if exact:
        shared = own | {"measure": sweep.measures[0], "note": ""}
        rows = [shared | {"epsilon": e, "exact_mse": exact(e)} for e in sweep.epsilon]
        store.add(Kind.EXACT, encode(Kind.EXACT, [Block(1, row) for row in rows]))
    return store


def sample_of(folder, **law):
    store = store_rows(folder, **law)
    (sample,), _ = load_samples(store.read_manifest(), [store])
    return sample


def verdict_on(claim, folder, **law):
    return judge(CLAIMS[claim], sample_of(folder, **law))
