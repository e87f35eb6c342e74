"""Random models, of every built-in kind, in any units."""

import numpy as np
from scipy.stats import logistic

SIGNALS = "stable", "diffusion", "diffusion", "discrete", "discrete"
DRIFTS = None, "linear", "linear", "polynomial", "tanh", "custom"
SENSORS = "bump", "windowed-linear", "linear", "linear", "polynomial", "custom", "density"
LAWS = "normal", "normal", "normal", "student", "poisson", "volatility"
PRIORS = "normal", "normal", "normal", "point", "mixture"


def pick(rng, choices):
    choices = list(choices)
    return choices[rng.integers(len(choices))]


def wavy(x):
    return 0.6 * np.sin(2 * x) - 0.4 * x


def wavy_map(x):
    return 0.5 * x + np.sin(x)


def swelling(x):
    return 0.6 + 0.3 * np.tanh(x[:, 0])


def arctangent(x):
    return 1.5 * np.arctan(x[:, 0])


def logistic_density(y, x):
    return logistic.logpdf(y, x[:, 0], 0.7)


def logistic_sample(x, rng):
    return rng.logistic(x[:, 0], 0.7)


def custom(function):
    return {"kind": "custom", "function": function}


def draw_model(rng, dimension):
    """In three dimensions and more it is linear, so that its exact filter is quick."""
    is_linear = dimension > 2 or (dimension == 2 and rng.random() < 0.7)
    kind = pick(rng, SIGNALS[is_linear:])
    drift = "linear" if is_linear else pick(rng, DRIFTS)
    sensor = "linear" if is_linear else pick(rng, SENSORS[:2] if kind == "stable" else SENSORS)
    law = "normal" if is_linear else pick(rng, LAWS)
    has_own_sigma = dimension == 1 and kind != "stable" and rng.random() < 0.1
    is_own = has_own_sigma or drift == "custom" or sensor in ("custom", "density")
    unit = (
        1.0
        if is_own or dimension == 3 or not (is_linear or dimension == 1)
        else pick(rng, (0.01, 1.0, 1.0, 40.0))
    )
    signal = _signal(rng, kind, drift, dimension, unit)
    if has_own_sigma:
        signal["sigma"] = custom(swelling)
    horizons = (3, 10, 30) if kind == "discrete" else (0.5, 1, 1, 2, 8)
    return {
        "horizon": pick(rng, horizons if dimension == 1 or is_linear else horizons[:1]),
        "signal": signal,
        "prior": _prior(rng, pick(rng, PRIORS[:-1] if is_linear else PRIORS), dimension, unit),
        "sensors": [_sensor(rng, sensor, law, dimension, unit)],
    }


def _signal(rng, kind, drift, dimension, unit):
    if kind == "stable":
        alpha = pick(rng, (2, 2, 1.5, 0.8)) if dimension == 1 else 2
        return {"kind": kind, "alpha": alpha, "isotropic": 0.5 * unit**alpha}
    signal = {"kind": kind, "sigma": unit * pick(rng, (0.3, 0.6, 1.0))}
    coupling = np.eye(dimension, k=1)  # which correlates the coordinates
    if kind == "discrete":
        maps = {
            "linear": {"matrix": (0.8 * np.eye(dimension) + 0.4 * coupling).tolist()},
            "polynomial": {"coefficients": [0.2 * unit, 0.7]},
            "tanh": {"gain": 2 * unit, "slope": 0.8 / unit},
            "custom": custom(wavy_map),
        }
        return signal | ({"map": {"kind": drift} | maps[drift]} if drift else {})
    drifts = {
        "linear": {"matrix": (2 * coupling - pick(rng, (0.5, 3)) * np.eye(dimension)).tolist()},
        "polynomial": {"coefficients": [0, 1, 0, -1 / unit**2]},
        "tanh": {"gain": unit, "slope": 1 / unit},
        "custom": custom(wavy),
    }
    signal["max_step"] = 1 / 16 if drift != "polynomial" else 1 / 64
    return signal | ({"drift": {"kind": drift} | drifts[drift]} if drift else {})


def _prior(rng, kind, dimension, unit):
    def normal(mean, std):
        return {"kind": "normal", "mean": [mean] * dimension, "std": [std] * dimension}

    if kind == "point":
        return {"kind": kind, "location": [0.5 * unit] * dimension}
    if kind == "mixture":
        components = [normal(-unit, 0.3 * unit), normal(unit, 0.5 * unit)]
        return {"kind": kind, "weights": [1, 2], "components": components}
    return normal(0.0, unit * pick(rng, (0.5, 0.5, 1, 1, 4)))


def _sensor(rng, kind, law, dimension, unit):
    if kind == "density":
        return {
            "kind": kind,
            "log_density": logistic_density,
            "sample": logistic_sample,
        }
    centre = [0.3 * unit] * dimension
    sensors = {
        "bump": {"height": 1.5, "center": centre, "width": unit},
        "windowed-linear": {"gain": 1 / unit, "center": centre, "width": 2 * unit},
        "linear": {"gain": [0.7 / unit] + [0.0] * (dimension - 1)},
        "polynomial": {"coefficients": [0, 0.4 / unit, 0.1 / unit**2]},
        "custom": custom(arctangent),
    }
    laws = {
        "normal": {"noise": pick(rng, (0.3, 1, 1, 2))},
        "student": {"dof": pick(rng, (3, 8)), "noise": 1.5},
    }
    return {"kind": kind, "law": law} | sensors[kind] | laws.get(law, {})


def autoregression(steps, decay=0.9, sigma=0.5, noise=1.0, start=1.0, dimension=1):
    identity = np.eye(dimension)
    return {
        "horizon": steps,
        "signal": {
            "kind": "discrete",
            "sigma": [sigma] * dimension,
            "map": {"kind": "linear", "matrix": (decay * identity).tolist()},
        },
        "prior": {"kind": "normal", "mean": [0.0] * dimension, "std": [start] * dimension},
        "sensors": [{"kind": "linear", "gain": row, "noise": noise} for row in identity.tolist()],
    }


def hard_model(rng, index):
    """Return the name of one on which a bootstrap filter struggles, and the model."""
    squared = {"kind": "polynomial", "coefficients": [0, 0.05, 1], "noise": 0.4}
    models = {
        "a diffuse prior": autoregression(8, start=10 ** rng.uniform(1, 3.5)),
        "a nearly static state": autoregression(20, 1, 10 ** rng.uniform(-3, -1.5), 0.3),
        "a precise sensor": autoregression(8, noise=10 ** rng.uniform(-3.5, -1)),
        "many dimensions": autoregression(6, dimension=int(rng.integers(4, 11))),
        "two modes": autoregression(12, 0.95, 0.3) | {"sensors": [squared]},
    }
    return list(models.items())[index % len(models)]


def misfitting_record(rng, index):
    """Return the name of a misfit, a model, and observations that have it to some degree."""
    steps = 16
    size = rng.uniform(2, 10)
    after = np.arange(steps) >= rng.integers(3, 12)
    misfits = {
        "a shift in level": size * after,
        "an outlier": 1.5 * size * np.diff(after, prepend=False),
        "a trend": size * np.arange(steps) / 8,
        "too much noise": size / 2 * rng.standard_normal(steps),
    }
    name, misfit = list(misfits.items())[index % len(misfits)]
    model = autoregression(steps, 0.9, pick(rng, (0.1, 0.3, 0.6)))
    return name, model, rng.standard_normal(steps) + misfit
