"""Inputs that repeat in a form, such as an auction's products or a unit's responses."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from clearing.documents.names import trimmed
from freqclear.console.inputs import Input
from freqclear.problems import Problem

Typed = dict[str, str]
"""A form's values, by input."""


@dataclass(frozen=True)
class Groups:
    """They are named `stem`, `stem[1]` and so on, as errors name the items of a list."""

    stem: str
    most: int
    identity: tuple[str, ...] = ()
    """The fields that tell one group from another."""

    def names(self, count: int) -> list[str]:
        return list(map(self._name, range(min(count, self.most))))

    def inputs(self, of_one: Iterable[Input], count: int) -> Iterator[Input]:
        labelled = [replace(each, own_label=each.label, required=False) for each in of_one]
        for group in self.names(count):
            yield from (replace(each, name=f"{group}.{each.name}") for each in labelled)

    def closed_up(self, posted: Mapping[str, str]) -> tuple[dict[str, str], int]:
        """The posted fields with no empty group before a filled one, and how many are filled."""
        pattern = re.compile(rf"({self.stem}(?:\[\d{{1,3}}])?)\.(.+)")
        fields: dict[str, str] = {}
        filled: dict[str, dict[str, str]] = {}
        for name, text in posted.items():
            if not (match := pattern.fullmatch(name)):
                fields[name] = text
            elif trimmed(text):
                filled.setdefault(match[1], {})[match[2]] = text
        # Two people's groups together may have stood at places past the last.
        groups = [filled[name] for name in sorted(filled, key=self._place)]
        if len(groups) > self.most:
            raise Problem("invalid", f"a form takes at most {self.most} {self.stem} sections")
        for group, typed in zip(self.names(len(groups)), groups, strict=True):
            fields |= {f"{group}.{name}": text for name, text in typed.items()}
        return fields, len(groups)

    def lined_up(self, then: Typed, *later: Typed) -> list[Typed]:
        """These versions of a form's values, with each group at the same place in them all.

        Removing a group moves the next ones up, so places alone would mix two groups' values.
        """
        earlier = self._identities(then)
        places, versions = list(earlier), [then]
        for typed in later:
            own = self._identities(typed)
            is_in_place = len(own) == len(earlier) and all(
                new == old or new not in earlier for new, old in zip(own, earlier, strict=True)
            )
            if not is_in_place:
                places += [each for each in own if each not in places]
                typed = self._moved(typed, list(map(places.index, own)))
            versions.append(typed)
        return versions

    def with_room(self, inputs: list[Input], *versions: Typed) -> list[Input]:
        """These inputs, with as many more groups as any of those values need."""
        used = {name.rpartition(".")[0] for typed in versions for name in typed}
        first = [each for each in inputs if each.group == self.stem]
        lacking = used - {each.group for each in inputs} - {""}
        return inputs + [
            replace(each, name=group + each.name.removeprefix(self.stem))
            for group in sorted(lacking, key=self._place)
            for each in first
        ]

    def numbered(self, group: str) -> str:
        """`response 2` for `response[1]`."""
        return f"{self.stem} {self._place(group) + 1}"

    def _identities(self, typed: Typed) -> list[tuple[object, ...]]:
        """A group that repeats another is told from it by a count, so that neither is lost."""
        filled = {name.rpartition(".")[0] for name in typed}
        found = [
            tuple(typed.get(f"{group}.{name}", "0") for name in self.identity)
            for group in self.names(self.most)
            if group in filled
        ]
        return [(*each, found[:place].count(each)) for place, each in enumerate(found)]

    def _moved(self, typed: Typed, places: list[int]) -> Typed:
        moved = {}
        for name, text in typed.items():
            group, dot, field = name.rpartition(".")
            moved[(group and self._name(places[self._place(group)])) + dot + field] = text
        return moved

    def _name(self, place: int) -> str:
        return f"{self.stem}[{place}]" if place else self.stem

    def _place(self, group: str) -> int:
        return int(group.removeprefix(self.stem).strip("[]") or 0)

    def take(self, document: dict[str, Any]) -> list[dict[str, Any]]:
        """Out of what a form has read."""
        return [document.pop(name) for name in self.names(self.most) if name in document]

    def spread(self, items: list[dict[str, Any]]) -> dict[str, Any]:
        """For a form to show."""
        return dict(zip(self.names(len(items)), items, strict=True))
