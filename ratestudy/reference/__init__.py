"""The exact filter by the Fourier recursion, and the exact mean square error."""
