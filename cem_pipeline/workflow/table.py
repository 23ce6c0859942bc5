"""What all the tables of a workflow file share: strict keys, and the types of their values."""

from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from cem_pipeline.support.errors import unknown_name

T = TypeVar("T")
ALL_AXES = "every axis"  # the key under which one number for all axes is kept


def lowered(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _by_axis(value: Any) -> Any:
    return value if isinstance(value, dict) else {ALL_AXES: value}


Word = Annotated[str, BeforeValidator(lowered)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(gt=0, lt=2**63)]  # TOML's own limit
NonNegative = Annotated[int, Field(ge=0)]
OneOrMore = Annotated[list[T], BeforeValidator(listed)]
ForEachAxis = Annotated[dict[str, T], BeforeValidator(_by_axis)]


def for_each_axis(values: dict[str, T] | None) -> dict[str, T] | T | None:
    """Return a per-axis setting as it was written: by axis name, or as one number."""
    return None if values is None else values.get(ALL_AXES, values)


class Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        data = cls._expand(data)
        if not isinstance(data, dict):
            return data
        data = dict(data)
        for key, value in data.items():
            if key not in cls.model_fields:
                raise ValueError(unknown_name("key", key, cls.model_fields))
            annotation = cls.model_fields[key].annotation
            if get_origin(annotation) is Literal:
                data[key] = lowered(value)
                if data[key] not in get_args(annotation):
                    raise ValueError(unknown_name(key, value, get_args(annotation)))
        return data

    @classmethod
    def _expand(cls, data: Any) -> Any:
        """Turn a short form into the table that it stands for."""
        return data
