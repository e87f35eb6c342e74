"""The templates: short studies of well-known models, from which a user's own can start."""

from pathlib import Path

TEMPLATES = (
    "brownian",
    "ornstein-uhlenbeck",
    "benes",
    "cubic-sensor",
    "double-well",
    "van-der-pol",
    "volatility",
    "counts",
    "growth",
    "linear-gaussian",
)
_FOLDER = Path(__file__).parent
_CODE = {"growth": "growth_map.py"}


def template_file(name: str) -> Path:
    return _FOLDER / ("starter.toml" if name == TEMPLATES[0] else f"models/{name}.toml")


def template_code(name: str) -> Path | None:
    """Return the module that a template imports, which must lie beside any copy of it."""
    return _FOLDER / "models" / _CODE[name] if name in _CODE else None
