"""The base of every table of a problem file."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from rbtofe.common.errors import suggest


class Table(BaseModel):
    """A table whose keys are known, in any letter case."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            raise ValueError(f"expected a table with keys such as {next(iter(cls.model_fields))}.")
        folded = {str(key).lower(): value for key, value in data.items()}
        if len(folded) < len(data):
            raise ValueError("a key is given twice, in different letter case.")
        for key in folded:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, cls.model_fields)}")
        return folded

    def _given(self, *keys: str) -> list[str]:
        """The keys, out of `keys`, that have a value."""
        return [key for key in keys if getattr(self, key) not in (None, {})]

    def _at_most_one(self, *keys: str) -> None:
        if len(given := self._given(*keys)) > 1:
            raise ValueError(f"{' and '.join(given)} exclude each other. Keep one.")

    def _exactly_one(self, *keys: str) -> None:
        self._at_most_one(*keys)
        if not self._given(*keys):
            raise ValueError(f"give one of {', '.join(keys)}.")

    def _only_with(self, what: str, present: bool, *keys: str) -> None:
        """Refuse any of `keys` unless the condition that `what` describes is `present`."""
        if not present and (given := self._given(*keys)):
            raise ValueError(f"{given[0]} applies only with {what}. Remove it.")
