"""The map of the growth model of Gordon, Salmond and Smith."""

import numpy as np


def growth(x: np.ndarray, k: int) -> np.ndarray:
    """Return the mean of X_k, given X_{k-1} at each row of `x`."""
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k)
