"""The product of a few rows with a small matrix.

BLAS copies both into panels first, unless it knows the processor, and for a small matrix that can
take three times as long. Here eight sums at a time stay in registers. Sixteen would not fit in
those of AVX2, and take half as long again.
"""

from ratestudy.arrays import Floats
from ratestudy.kernels.jit import summing_kernel

Four = tuple[float, float, float, float]
TILE = 4
VECTOR = 8  # doubles. Padding a loop to whole vectors is faster than a scalar remainder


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
