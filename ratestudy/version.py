"""The three versions that a result records."""

__version__ = "0.1.0"

# The layout of a result folder. Raising it needs a migration and a new fixture.
FORMAT_VERSION = 1

# Raise this whenever the same study would give other rows, so that old and new never mix.
NUMERICS_VERSION = 1
