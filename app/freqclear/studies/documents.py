"""The study document, and the document that says where its series come from."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from clearing.documents.fields import Document, Label, Name, Number
from clearing.documents.names import second_spellings
from freqclear.files.options import ReadOptions

BASE = "base"


class Variant(Document):
    """A change to the system, whose cost is compared with its baseline's."""

    changes: dict[str, Any] = Field(default_factory=dict)
    """A JSON merge patch on the baseline's system: objects merge, and `null` removes."""
    baseline: Name | None = BASE
    """An earlier variant that it changes and is compared with. `null` compares it with none."""


class Study(Document):
    """A base system and its variants, each to be operated over the same weather."""

    name: Label = ""
    """A label."""
    currency: Label = ""
    """A label for the unit of money."""
    system: str | dict[str, Any]
    """The base system, or the path of a file that holds it, relative to this document."""
    changes: dict[str, Any] = Field(default_factory=dict)
    """A merge patch on that system, for a file that several studies share."""
    variants: dict[Name, Variant] = Field(default_factory=dict)
    """The variants by name. The base system is run too, as `base`."""
    seed: Annotated[int, Field(strict=True, ge=0)] = 1
    """The seed of the synthetic year, which is used where no series are given."""

    @model_validator(mode="after")
    def _check_baselines(self) -> Self:
        for refusal in second_spellings([BASE, *self.variants]).values():
            raise ValueError(f"variants: {refusal}")
        known = {BASE}
        for name, variant in self.variants.items():
            if name == BASE:
                raise ValueError(f"variants: {BASE!r} is the name of the base system")
            if variant.baseline not in (None, *known):
                raise ValueError(f"variant {name!r}: no earlier variant is {variant.baseline!r}")
            known.add(name)
        return self


class Columns(Document):
    """The columns of a file that add up to one series."""

    file: str
    """A CSV or xlsx file, relative to `--data`, or else to this document."""
    columns: Annotated[list[Name], Field(min_length=1)]
    """The headers of the columns to add up, in MW."""
    options: ReadOptions = Field(default_factory=ReadOptions)
    """How to read the file."""
    keep_zeros: bool = False
    """Whether a sudden fall to 0 and back is real. Otherwise it is a dropout, and so a gap."""


class WindColumns(Columns):
    """The columns of wind output, and how to turn them into a share of capacity."""

    capacity_column: Name | None = None
    """The header of the capacity that gave this output."""
    capacity_factor: Annotated[Number, Field(gt=0, lt=1)] | None = None
    """Or else the mean share of capacity to scale the output to."""

    @model_validator(mode="after")
    def _check_capacity(self) -> Self:
        if (self.capacity_column is None) == (self.capacity_factor is None):
            raise ValueError("give capacity_column or capacity_factor, and not both")
        return self


class Sources(Document):
    """Where a study's recorded demand and wind come from."""

    demand: Columns
    """Demand to serve."""
    wind: WindColumns
    """Wind output, which is scaled to each variant's capacity."""
    longest_gap_h: Annotated[int, Field(strict=True, ge=0)] = 6
    """Gaps up to this long are interpolated and reported. A longer one is an error."""


def apply_merge_patch(document: Any, patch: Any) -> Any:
    """Apply a JSON merge patch (RFC 7386): objects merge, and null removes a key."""
    if not isinstance(patch, dict):
        return patch
    result = dict(document) if isinstance(document, dict) else {}
    for key, value in patch.items():
        if value is None:
            result.pop(key, None)
        else:
            result[key] = apply_merge_patch(result.get(key), value)
    return result
