"""A check's model, where that comes from a study, a file, a template or the user's maker."""

from os import PathLike
from pathlib import Path
from typing import Any

from ratestudy.errors import InputError
from ratestudy.model.core import ModelCore
from ratestudy.model.fields import OBJECT_NAME
from ratestudy.study.loading import read_setup_and_sweep
from ratestudy.study.own_models import resolved
from ratestudy.study.schema import Setup, Study
from ratestudy.study.sweep import Sweep
from ratestudy.study.templates import TEMPLATES, template_file
from ratestudy.study.usercode import UserCode
from ratestudy.wording import suggestion


def setup_and_sweep(model: Any, names: list[str], unnamed: str) -> tuple[Setup, Sweep | None]:
    """Return what `check_filter` takes as its model, with any sweep of its own.

    The modules of `names` may lie beside its file. Messages call a model without a file `unnamed`.
    """
    if isinstance(model, Setup):
        sweep = model.sweep if isinstance(model, Study) else None
        return model if model.source else model.model_copy(update={"file": unnamed}), sweep
    is_name = isinstance(model, str) and OBJECT_NAME.fullmatch(model)
    if isinstance(model, ModelCore) or callable(model) or is_name:
        return Setup(model=resolved(model, UserCode()), file=unnamed), None
    if not isinstance(model, str | PathLike):
        hint = ": use StateSpaceModel.from_particles" if hasattr(model, "PX0") else ""
        raise InputError(
            "model must be a Model, a StateSpaceModel, a template's name or a file, not a "
            f"{type(model).__name__}{hint}"
        )
    if model in TEMPLATES:
        setup, sweep = read_setup_and_sweep(template_file(str(model)))
        return setup.model_copy(update={"file": model}), sweep
    if not (Path(model).suffix or Path(model).exists()):
        raise InputError(f"model: {model} is no template or file: {suggestion(model, TEMPLATES)}")
    return read_setup_and_sweep(Path(model), names)
