"""Which of a market's periods a row means."""

import csv
import datetime as dt
import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby

from clearing.documents.names import trimmed
from clearing.documents.terms import Terms
from freqclear.files.cells import CellError, check_size
from freqclear.files.errors import quoted
from freqclear.files.fields import Field
from freqclear.files.spans import TIME_FIELDS, Span

PERIOD_FIELDS = (Field("periods", str, aliases=("period", "period id", "period ids")), *TIME_FIELDS)

_RANGE = re.compile(r"\s*(?:\.\.|\bto\b|-|\N{EN DASH})\s*")
_LONGEST_RANGE = 410


class PeriodError(CellError):
    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


class Schedule:
    def __init__(self, terms: Terms) -> None:
        periods = sorted(terms.periods, key=lambda period: period.start.timestamp())
        self.ids = [period.id for period in periods]
        self.starts = [period.start.astimezone(dt.UTC) for period in periods]
        self.ends = [period.end.astimezone(dt.UTC) for period in periods]
        self.opens, self.closes = self.starts[0], self.ends[-1]
        self.dates = {
            edge.date() + dt.timedelta(days=days)
            for edge in (*self.starts, *self.ends)
            for days in (-1, 0, 1)
        }
        spellings = Counter(name.casefold() for name in self.ids)
        self._index = {
            n.casefold(): i for i, n in enumerate(self.ids) if spellings[n.casefold()] == 1
        }
        self._index |= {name: index for index, name in enumerate(self.ids)}
        self._named_count = 0

    def periods(self, names: str | None, span: Span | None) -> list[str] | None:
        """The ids that a row's names and its time stand for. None if it gives neither."""
        answers = [self.named(names)] if names is not None else []
        answers += [self._by_time(span)] if span else []
        if not answers:
            return None
        if answers[0] != answers[-1]:
            raise PeriodError("periods", "the row's period and its times disagree")
        self._named_count += len(answers[0])
        check_size(cells=self._named_count)  # A short range can stand for many periods.
        return answers[0]

    def within(self, stated: Span, held: Span) -> Span | None:
        """The part of a row that is in the market, if any. It holds at least as long as it states.

        An edge that the row does not state moves to the edge of a period.
        """
        if not stated.edges:
            return stated
        touched = self._touched(held)
        if not touched:
            return None
        first, last = self.starts[touched[0]], self.ends[touched[-1]]
        return replace(
            stated, start=max(stated.start or first, first), end=min(stated.end or last, last)
        )

    def _touched(self, span: Span) -> range:
        """The indexes of the periods that it overlaps, or that its one edge belongs to."""
        first, last = span.edges[0], span.edges[-1]
        after = bisect_right if span.start else bisect_left
        before = bisect_left if span.end else bisect_right
        return range(after(self.ends, first), before(self.starts, last))

    def _find(self, name: str) -> int | None:
        return self._index.get(name, self._index.get(name.casefold()))

    def written(self, names: Sequence[str]) -> str:
        """The text that `named` reads as these ids, with ranges where the ids allow them."""
        with suppress(KeyError, PeriodError):
            steps = groupby(enumerate(names), key=lambda pair: self._index[pair[1]] - pair[0])
            runs = ([name for _, name in run] for _, run in steps)
            text = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else run[0] for run in runs)
            if text == trimmed(text) and self.named(text) == list(names):
                return text
        return in_quotes(names)

    def named(self, text: str) -> list[str]:
        """Ids can hold any separator, so the longest piece that is an id wins."""
        if (whole := self._find(text)) is not None:
            return [self.ids[whole]]
        if text.casefold() in ("all", "*"):
            return self.ids
        if exact := self._in_quotes(text):
            return exact
        names: list[str] = []
        for piece in re.split(r"[,;|\n]", text.strip("[]")):
            piece = piece.strip(" '\"\r")
            for word in [piece] if self._run(piece) else piece.split():
                if not (run := self._run(word)):
                    raise PeriodError("periods", f"the market has no period {quoted(word)}")
                names += run
                if len(names) > len(self.ids):
                    raise PeriodError("periods", "a period is repeated")
        if not names:
            raise PeriodError("periods", f"{quoted(text)} names no period")
        return names

    def _in_quotes(self, text: str) -> list[str]:
        """Ids that hold separators or spaces are listed as in CSV: `"a, b", c`."""
        with suppress(csv.Error):
            names = next(csv.reader([text], skipinitialspace=True)) if '"' in text else []
            if len(names) <= len(self.ids) and all(name in self._index for name in names):
                return [self.ids[self._index[name]] for name in names]
        return []

    def _run(self, text: str) -> list[str]:
        """One id, or a range such as p1-p4."""
        if (index := self._find(text)) is not None:
            return [self.ids[index]]
        for dash in _RANGE.finditer(text[:_LONGEST_RANGE]):
            first, last = self._find(text[: dash.start()]), self._find(text[dash.end() :])
            if first is not None and last is not None:
                return self.ids[first : last + 1]
        return []

    def _by_time(self, span: Span) -> list[str]:
        if span.doubt:
            raise PeriodError(span.field, span.doubt)
        touched = self._touched(span)
        if not touched:
            market = f"the market, which runs {_shown(self.opens)} to {_shown(self.closes)}"
            is_in_gap = self.opens < span.edges[0] < self.closes
            place = "between two periods of" if is_in_gap else "outside"
            raise PeriodError(span.field, f"{_shown(span.edges[0])} is {place} {market}")
        if span.start and span.start != self.starts[touched[0]]:
            raise PeriodError(span.field, f"no period of the market starts at {_shown(span.start)}")
        if span.end and span.end != self.ends[touched[-1]]:
            field = "end" if span.field == "start" else span.field
            raise PeriodError(field, f"no period of the market ends at {_shown(span.end)}")
        return self.ids[touched.start : touched.stop]


def in_quotes(names: Iterable[str]) -> str:
    return ", ".join('"' + name.replace('"', '""') + '"' for name in names)


def _shown(time: dt.datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"
