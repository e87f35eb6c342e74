"""The versions that a result records, and that workers must share."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "0.2.0"

# The layout of a result folder. Raising it needs a migration and a new fixture.
FORMAT_VERSION = 4

# Raise this whenever the same study would give rows of another law, so that old and new never mix.
NUMERICS_VERSION = 1


@cache
def build() -> str:
    """The version with a digest of the source, which tells apart two commits of one version."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    source = b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return f"{__version__} (source {hashlib.sha256(source).hexdigest()[:8]})"
