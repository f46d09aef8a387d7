"""The arguments of a model that say how its data are read."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from .._common import check_choice
from .._compatibility import setting
from .._families import Binomial, Family
from .._formula.syntax import is_code
from .._frames.attributes import RowAttributes, defining_columns
from .._frames.table import Table
from .._groups.rules import Rule
from .._matrices.observations import Observations


@dataclass(frozen=True)
class ModelArguments:
    """As the user gave them, but for the family, which is None for the Gaussian."""

    groups: Any
    weights: Any = None
    missing: str = "drop"
    controls: Any = None
    family: Family | None = None
    offset: Any = None
    #: Whether every column of a frame is a predictor, even one that also gives groups or weights.
    all_predictors: bool = False
    #: An offset that was given as code, such as "log(n)". It joins the formula.
    offset_code: str | None = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))

    def with_offset_code(self, columns: Collection[str]) -> "ModelArguments":
        """The same, with an offset that is code, and no column, told apart."""
        return replace(self, offset=None, offset_code=self.offset) if is_code(self.offset, columns) else self

    @property
    def binary(self) -> bool:
        """Whether the response may be two labels."""
        return isinstance(self.family, Binomial)

    @property
    def offset_kind(self) -> str | bool:
        """The offset's column; True if it came as values, and False if there is none."""
        return self.offset if isinstance(self.offset, str) else self.offset is not None

    @property
    def features(self) -> set[str]:
        """What the table of conflicts knows these arguments by."""
        features = self.groups._features if isinstance(self.groups, Rule) else set()
        return features if self.family is None else features | {setting("family", self.family.name)}

    def attributes(self, table: Table) -> RowAttributes:
        """The groups, weights and offsets of a table's rows."""
        return RowAttributes(table, self.groups, self.weights, self.offset)

    def reserved(self, table: Table) -> set[str]:
        """The columns that these arguments use."""
        return defining_columns(table, self.groups, self.weights, self.offset)

    def finished(self, data: Observations) -> Observations:
        """The rows as a fit takes them: least squares has its offset subtracted from the response."""
        if self.family is not None or data.offset is None:
            return data
        return replace(data, response=data.response - data.offset)
