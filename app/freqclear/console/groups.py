"""Inputs that repeat in a form, such as an auction's products or a unit's responses."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from clearing.documents.names import trimmed
from freqclear.console.inputs import Input


@dataclass(frozen=True)
class Groups:
    """They are named `stem`, `stem[1]` and so on, as errors name the items of a list."""

    stem: str
    most: int

    def names(self, count: int) -> list[str]:
        rest = (f"{self.stem}[{index}]" for index in range(1, min(count, self.most)))
        return [self.stem, *rest][:count]

    def inputs(self, of_one: Iterable[Input], count: int) -> Iterator[Input]:
        labelled = [replace(each, own_label=each.label, required=False) for each in of_one]
        for group in self.names(count):
            yield from (replace(each, name=f"{group}.{each.name}") for each in labelled)

    def closed_up(self, posted: Mapping[str, str]) -> tuple[dict[str, str], int]:
        """The posted fields with no empty group before a filled one, and how many are filled."""
        pattern = re.compile(rf"({self.stem}(?:\[\d+])?)\.(.+)")
        fields: dict[str, str] = {}
        filled: dict[str, dict[str, str]] = {}
        for name, text in posted.items():
            if not (match := pattern.fullmatch(name)):
                fields[name] = text
            elif trimmed(text):
                filled.setdefault(match[1], {})[match[2]] = text
        groups = [filled[name] for name in self.names(self.most) if name in filled]
        for group, typed in zip(self.names(len(groups)), groups, strict=True):
            fields |= {f"{group}.{name}": text for name, text in typed.items()}
        return fields, len(groups)

    def take(self, document: dict[str, Any]) -> list[dict[str, Any]]:
        """Out of what a form has read."""
        return [document.pop(name) for name in self.names(self.most) if name in document]

    def spread(self, items: list[dict[str, Any]]) -> dict[str, Any]:
        """For a form to show."""
        return dict(zip(self.names(len(items)), items, strict=True))
