"""Direct Fourier sums, and the reference recursion on a small one-dimensional grid."""

import math

import numpy as np

from ratestudy.arrays import Complexes, Floats, Integers
from ratestudy.kernels.elementary import exp, sin_cos
from ratestudy.kernels.jit import in_place_kernel, inline, kernel, summing_kernel

Four = tuple[float, float, float, float]
TILE = 4
VECTOR = 8  # doubles. Padding a loop to whole vectors is faster than a scalar remainder

_BLOCK = 1024


# The product of a few rows with a small matrix.
#
# BLAS copies both into panels first, unless it knows the processor, and for a small matrix that can
# take three times as long. Here eight sums at a time stay in registers. Sixteen would not fit in
# those of AVX2, and take half as long again.


@summing_kernel
def _add_times(sums: Four, values: Four, factor: float) -> Four:
    return (
        sums[0] + values[0] * factor,
        sums[1] + values[1] * factor,
        sums[2] + values[2] * factor,
        sums[3] + values[3] * factor,
    )


@summing_kernel
def times_transpose(rows: Floats, matrix: Floats, out: Floats) -> None:
    """Write rows·matrix' into `out`. All sizes must be multiples of TILE, and are best multiples
    of VECTOR. Each row is rounded alike, wherever it stands."""
    for p in range(0, len(rows), TILE):
        for i in range(0, len(matrix), 2):
            first = second = (0.0, 0.0, 0.0, 0.0)
            for j in range(rows.shape[1]):
                column = rows[p, j], rows[p + 1, j], rows[p + 2, j], rows[p + 3, j]
                first = _add_times(first, column, matrix[i, j])
                second = _add_times(second, column, matrix[i + 1, j])
            for q in range(TILE):
                out[p + q, i] = first[q]
                out[p + q, i + 1] = second[q]


@summing_kernel
def direct_transform(
    x: Floats, weights: Floats, edges: Integers, theta: Floats, out: Complexes
) -> None:
    """Add Σ_i weights[i]·exp(-i·theta[j]'x[:, i]) over edges[r] ≤ i < edges[r + 1] to out[r, j]."""
    turns = np.empty(_BLOCK)
    for run in range(len(out)):
        for start in range(edges[run], edges[run + 1], _BLOCK):
            w = weights[start : min(start + _BLOCK, edges[run + 1])]
            for j in range(len(theta)):
                for c in range(len(x)):
                    frequency, coordinate = theta[j, c] / (2 * math.pi), x[c, start:]
                    for i in range(len(w)):
                        turns[i] = frequency * coordinate[i] + (turns[i] if c else 0.0)
                real = imaginary = 0.0
                for i in range(len(w)):
                    sine, cosine = sin_cos(turns[i])
                    real += w[i] * cosine
                    imaginary -= w[i] * sine
                out[run, j] += complex(real, imaginary)


@kernel
def fill_waves(x: Floats, theta: Floats, out: Complexes) -> None:
    """out[j, i] = exp(-i·theta[j]·x[i])."""
    for j in range(len(theta)):
        frequency = theta[j] / (2 * math.pi)
        for i in range(len(x)):
            sine, cosine = sin_cos(frequency * x[i])
            out[j, i] = complex(cosine, -sine)


@kernel
def spread_cubically(angles: Floats, weights: Floats, out: Floats) -> None:
    """Share each weight among the four nearest of the points -π + (j - 1)·2π/(len(out) - 4), so
    that all cubics keep their integrals. `angles` must lie in [-π, π]."""
    cells = len(out) - 4
    for i in range(len(angles)):
        place = min(max((angles[i] / (2 * math.pi) + 0.5) * cells, 0.0), cells)
        j = int(place)
        t = place - j
        inner, outer = weights[i] * t * (t - 1) * (1 / 6), weights[i] * (t + 1) * (t - 2) * 0.5
        out[j] -= inner * (t - 2)
        out[j + 1] += outer * (t - 1)
        out[j + 2] -= outer * t
        out[j + 3] += inner * (t + 1)


@in_place_kernel
def spread_runs(x: Floats, labels: Integers, low: float, step: float, out: Floats) -> int:
    """As `spread_cubically`, for unit weights, the points low + j·step, and a row for each label.

    With no labels there is one row. Returns how many particles are off the points, and left out.
    """
    outside, last, scale = 0, out.shape[1] - 2, 1 / step
    for i in range(len(x)):
        place = (x[i] - low) * scale
        if not 1 <= place < last:
            outside += 1
            continue
        row, j = np.uint64(labels[i] if len(labels) else 0), np.uint64(place)
        t = place - j
        inner, outer = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
        out[row, j - np.uint64(1)] -= inner * (t - 2)
        out[row, j] += outer * (t - 1)
        out[row, j + np.uint64(1)] -= outer * t
        out[row, j + np.uint64(2)] += inner * (t + 1)
    return outside


@inline
def _shifted_log_ratio(h: Floats, dy: Floats, epsilon: float, out: Floats) -> float:
    """Write ln(1 + ρ) - shift at the columns of h. Return the shift, which keeps exp finite."""
    for i in range(len(out)):
        out[i] = 0.0
    for j in range(len(h)):
        observed = dy[j]
        for i in range(len(out)):
            out[i] += h[j, i] * (observed - 0.5 * epsilon * h[j, i])
    # No exponent exceeds |dy|²/2ε, so an ordinary step needs no search for the largest.
    ceiling = 0.0
    for observed in dy:
        ceiling += observed * observed / (2 * epsilon)
    shift = 0.0
    if ceiling > 100:
        for i in range(len(out)):
            shift = max(shift, out[i])
        for i in range(len(out)):
            out[i] -= shift
    return shift


@inline
def scaled_ratio(h: Floats, dy: Floats, epsilon: float, out: Floats) -> float:
    """Write (1 + ρ)·exp(-shift) at the columns of h, and return the shift."""
    shift = _shifted_log_ratio(h, dy, epsilon, out)
    for i in range(len(out)):
        out[i] = exp(out[i])
    return shift


@kernel
def weigh_densities(
    densities: Floats, h: Floats, dy: Floats, epsilon: float, masses: Floats, log_mass: Floats
) -> None:
    """Multiply each row by its own 1 + ρ, and move its old mass and the shift into log_mass."""
    ratio = np.empty(densities.shape[1])
    for p in range(len(densities)):
        log_mass[p] += scaled_ratio(h, dy[p], epsilon, ratio) + np.log(masses[p])
        scale = 1 / masses[p]
        for i in range(len(ratio)):
            densities[p, i] *= ratio[i] * scale


@summing_kernel
def recurse_on_circle(
    masses: Floats, move: Floats, h: Floats, epsilon: float, increments: Floats, log_mass: Floats
) -> None:
    """Apply equation (4) to each path's row of `masses` once for each increment, keeping its sum at
    1, and add the log of its growth to `log_mass`. Row i of `move` is where the mass at i comes
    from. The sizes must suit `times_transpose`."""
    moved = np.empty(masses.shape)
    logs = np.zeros(masses.shape)
    all_moved = moved.reshape(-1)
    all_logs = logs.reshape(-1)
    for k in range(increments.shape[1]):
        times_transpose(masses, move, moved)
        for p in range(len(increments)):
            log_mass[p] += _shifted_log_ratio(h, increments[p, k], epsilon, logs[p])
        for i in range(len(increments) * len(move)):  # one long loop keeps the vectors full
            all_moved[i] *= exp(all_logs[i])
        for p in range(len(increments)):
            total = 0.0
            for i in range(len(move)):
                total += moved[p, i]
            scale = 1 / total
            for i in range(len(move)):
                masses[p, i] = moved[p, i] * scale
            log_mass[p] += np.log(total)


@kernel
def recurse_on_line(
    spectrum: Floats,
    move: Floats,
    to_density: Floats,
    to_spectrum: Floats,
    h: Floats,
    epsilon: float,
    outside: float,
    increments: Floats,
) -> float:
    """Apply equation (4) to one spectrum on an open grid, and return the log of its growth.

    Off the grid's window 1 + ρ is `outside`. `spectrum` keeps the mass 1. It and `move` hold real
    and imaginary parts in turn, frequency zero first.
    """
    density, ratio = np.empty(len(to_density)), np.empty(len(to_density))
    change = np.empty(len(spectrum))
    log_mass = 0.0
    for k in range(len(increments)):
        for j in range(len(spectrum) // 2):
            a, b, c, d = spectrum[2 * j], spectrum[2 * j + 1], move[2 * j], move[2 * j + 1]
            spectrum[2 * j], spectrum[2 * j + 1] = a * c - b * d, a * d + b * c
        np.dot(to_density, spectrum, density)
        shift = scaled_ratio(h, increments[k], epsilon, ratio)
        # Only the change inside the window is transformed, and added to μ.
        kept = outside * exp(-shift)
        for i in range(len(density)):
            density[i] *= ratio[i] - kept
        np.dot(to_spectrum, density, change)
        mass = kept * spectrum[0] + change[0]
        scale = 1 / mass
        for j in range(len(spectrum)):
            spectrum[j] = (kept * spectrum[j] + change[j]) * scale
        log_mass += shift + np.log(mass)
    return log_mass


@kernel
def recurse_by_ratios(masses: Floats, move: Floats, ratios: Floats) -> float:
    """Move one path's masses by a matrix, and weigh them by each row of `ratios` in turn.

    The masses keep the sum 1. Returns the logarithm of the mass gained.
    """
    log_mass = 0.0
    for ratio in ratios:
        masses[:] = (move @ masses) * ratio
        total = masses.sum()
        masses /= total
        log_mass += np.log(total)
    return log_mass
