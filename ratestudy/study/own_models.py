"""The key `model`, where it is a StateSpaceModel, or names one, or a function that makes one."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

from pydantic import SerializationInfo, ValidationInfo, WrapSerializer, WrapValidator

from ratestudy.errors import InputError
from ratestudy.model.fields import OBJECT_NAME, name_of, own_copies
from ratestudy.model.forms import Form
from ratestudy.model.four_functions import FourFunctions
from ratestudy.model.model import Model
from ratestudy.model.randomness import fixed_globals
from ratestudy.model.state_space import StateSpaceModel
from ratestudy.study.methods import STORED, as_json
from ratestudy.study.usercode import NamedFunction, UserCode
from ratestudy.wording import suggestion

_HORIZON = "horizon"
_STORED_KIND = "functions"
_TO_VARY = "name a function that takes its parameters and returns the model"


class MadeModel(StateSpaceModel):
    """A model that knows where it came from. So it can be made again with other parameters, and it
    travels to a worker as that recipe."""

    maker: Any  # a NamedFunction, or a function that was passed in from Python
    parameters: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _made_again, (self.maker, self.parameters, self.horizon, self.d2)


def _made_again(maker: Any, parameters: dict[str, Any], horizon: int, columns: int) -> MadeModel:
    """Make a model from its recipe, with the horizon and the columns that a record may have set."""
    model = made_model(maker, parameters)
    return model.model_copy(update={_HORIZON: horizon}).for_columns(columns)


class StoredModel(StateSpaceModel):
    """What a result keeps of a model: enough to analyse its rows, and none of its code."""

    name: str
    parameters: dict[str, Any]
    state: Form  # or that of its statistic
    observation: Form
    gaps: tuple[float, ...] = ()  # format 4 has these spacings, where later rows have `discrete`

    def _make_problem(self) -> FourFunctions:
        return FourFunctions(self.functions, self.angles, (self.state, self.observation))


def _not_stored(*arguments: Any) -> NoReturn:
    raise InputError("a result does not hold its model's functions: load the study itself")


def made_model(maker: Any, parameters: Mapping[str, Any]) -> MadeModel:
    """Return the model that `maker` is or makes, with these parameters. Any model can take a
    `horizon`."""
    name = name_of(maker)
    found = maker.loaded if isinstance(maker, NamedFunction) else maker
    keywords = own_copies(parameters)
    takes = inspect.signature(found).parameters if callable(found) else {}
    changes = {key: keywords.pop(key) for key in [_HORIZON] if key in keywords and key not in takes}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in takes.values()):
        for key in keywords.keys() - takes.keys():
            advice = suggestion(key, dict.fromkeys([*takes, _HORIZON]))
            raise InputError(f"{name} has no parameter {key}: {advice if takes else _TO_VARY}")
    try:
        with fixed_globals():
            model = found(**keywords) if callable(found) else found
    except Exception as error:
        raise InputError(f"{name} raised {error!r}") from error
    if not isinstance(model, StateSpaceModel):
        advice = ": write that as a [model] table" if isinstance(model, Model) else ""
        raise InputError(f"{name} gives a {type(model).__name__}, not a StateSpaceModel{advice}")
    return MadeModel(**_keys_of(model) | changes, maker=maker, parameters=dict(parameters))


def _keys_of(model: StateSpaceModel) -> dict[str, Any]:
    return {_HORIZON: model.horizon, "angles": model.angles, **model.functions}


def with_parameters(model: StateSpaceModel, changes: Mapping[str, Any]) -> StateSpaceModel:
    if isinstance(model, MadeModel):
        return made_model(model.maker, model.parameters | dict(changes))
    for key in changes.keys() - {_HORIZON}:
        raise InputError(f"a StateSpaceModel has no number {key}: as the model, {_TO_VARY}")
    return StateSpaceModel(**_keys_of(model) | dict(changes))


def name_in(entry: Any) -> Any:
    """Return the name or the function that the key gives, or None if it describes a Model."""
    if isinstance(entry, Mapping):
        return entry.get("name") if entry.get("kind") != _STORED_KIND else None
    return entry if isinstance(entry, str) or callable(entry) else None


def resolved(entry: Any, code: UserCode) -> Any:
    """Return the model that the key names, or the key as it is if it names none."""
    if (name := name_in(entry)) is None:
        return entry
    if not (callable(name) or (isinstance(name, str) and OBJECT_NAME.fullmatch(name))):
        raise InputError(f'must be a table, or a name written "module:object", not {name!r}')
    parameters = dict(entry) if isinstance(entry, Mapping) else {}
    parameters.pop("name", None)
    return made_model(name if callable(name) else NamedFunction(name, code), parameters)


def is_state_space(entry: Any) -> bool:
    """Whether the key, as it is written, gives a StateSpaceModel."""
    return isinstance(entry, StateSpaceModel) or name_in(entry) is not None


def code_behind(model: StateSpaceModel) -> list[Callable[..., Any]]:
    return [model.maker] if isinstance(model, MadeModel) else list(model.functions.values())


def stored_form(model: StateSpaceModel) -> dict[str, Any]:
    name = name_of(model.maker) if isinstance(model, MadeModel) else getattr(model, "name", "")
    return {
        "kind": _STORED_KIND,
        "name": name,
        "parameters": as_json(getattr(model, "parameters", {})),
        _HORIZON: int(model.horizon),
        "state": as_json(model.problem.estimand),
        "observation": as_json(model.problem.observation or Form.of_size(model.d2)),
        "angles": model.problem.angles,
    }


def stored_model(content: Mapping[str, Any]) -> StoredModel:
    keys = {key: value for key, value in content.items() if key != "kind"}
    return StoredModel(**keys, initial=_not_stored, transition=_not_stored, log_density=_not_stored)


def _as_model(entry: Any, as_built_in: Callable[[Any], Model], info: ValidationInfo) -> Any:
    if info.context == STORED and entry.get("kind") == _STORED_KIND:
        return stored_model(entry)
    entry = resolved(entry, UserCode())
    return entry if isinstance(entry, StateSpaceModel) else as_built_in(entry)


def _as_written(model: Any, as_built_in: Callable[[Any], Any], info: SerializationInfo) -> Any:
    if not isinstance(model, StateSpaceModel):
        return as_built_in(model)
    return stored_form(model) if info.mode_is_json() else model


if TYPE_CHECKING:
    AnyModel = Model | StateSpaceModel
else:  # as a union, it would put its tags into the key of every error in a [model] table
    AnyModel = Annotated[Model, WrapValidator(_as_model), WrapSerializer(_as_written)]
