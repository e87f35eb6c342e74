"""The key `reference`: what the filters are compared with."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, model_validator

from ratestudy.filters.bootstrap import POPULATION_CAP
from ratestudy.model.fields import Spec, number, whole
from ratestudy.reference.choice import METHODS, checked_method
from ratestudy.reference.protocol import AUTO
from ratestudy.study.usercode import GivenFunction, UserCode, as_written, function_of


def _as_method(entry: Any) -> str:
    method = checked_method(entry)
    return GivenFunction.of(method) if callable(method) else method


ReferenceMethod = Annotated[str, PlainValidator(_as_method), PlainSerializer(as_written)]


class ReferenceSettings(Spec):
    """The [reference] table, which may also be written as just its method."""

    tolerance: Annotated[float, number("in (0, 1)", lambda x: 0 < x < 1)] | None = None
    method: ReferenceMethod = AUTO
    particles: Annotated[int, whole(2, POPULATION_CAP)] | None = None  # in each run

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, given: Any) -> Any:
        return {"method": given} if isinstance(given, str) or callable(given) else given

    def resolved(self, code: UserCode) -> str | Callable[..., Any]:
        """Return the method, with the name of the user's function replaced by that function."""
        return self.method if self.method in METHODS else function_of(self.method, code)
