"""Where in the day each column and row of a program lies, and where the day is nearly cut."""

from itertools import pairwise

import numpy as np

from clearing.model.arrays import Indices, Mask, Matrix, largest_by
from clearing.model.whole import Model

# A window ends where no more than this share of a period's choices go on into the next.
_FEW_GO_ON = 0.25


class Windows:
    """Each column lies in the periods from `first` to `last`. In doubt, that is all of them."""

    def __init__(self, model: Model) -> None:
        book, structure = model.book, model.program.structure
        self._periods = periods = len(book.horizon)
        self.is_choice: Mask = structure.is_integer & ~model.is_whole_volume
        sold = model.volume.sum_by(book.sales.period, periods).matrix(len(self.is_choice))
        # A parent lies wherever its children do, and may itself sell nothing.
        links = structure.matrix[~structure.is_system_row]
        sold = abs(sold) + abs(sold) @ links.maximum(0).T @ abs(links.minimum(0))
        self.first, self.last = self._hull(sold)

        # A row lies where all its columns do. Totals learn that from sales, and needs from totals.
        entries = structure.matrix.tocoo()
        for _ in range(2):
            rows = self._common(entries.row, entries.col, self.first, self.last, entries.shape[0])
            first, last = self._common(entries.col, entries.row, *rows, entries.shape[1])
            self.first = np.where(structure.is_system, first, self.first)
            self.last = np.where(structure.is_system, last, self.last)
        self._of_rows = rows[0]

    def natural(self) -> list[range]:
        """The day, cut wherever few choices lie on both sides, as between blocks of four hours."""
        begun, ended = (
            np.bincount(each[self.is_choice], minlength=self._periods)
            for each in (self.first, self.last)
        )
        go_on = np.cumsum(begun - ended)
        ends = np.flatnonzero(go_on[:-1] <= _FEW_GO_ON * (go_on + ended)[:-1]) + 1
        return [range(*pair) for pair in pairwise([0, *ends.tolist(), self._periods])]

    def inside(self, window: range) -> Mask:
        return (self.first >= window.start) & (self.last < window.stop)

    def touching(self, window: range) -> Mask:
        return (self.last >= window.start) & (self.first < window.stop)

    def throughout(self, window: range) -> Mask:
        return (self.first <= window.start) & (self.last >= window.stop - 1)

    def rows(self, window: range) -> Mask:
        """Each row is in just one window of a day."""
        return (self._of_rows >= window.start) & (self._of_rows < window.stop)

    def _hull(self, in_periods: Matrix) -> tuple[Indices, Indices]:
        entries, end = in_periods.tocoo(), self._periods - 1
        first = end - largest_by(entries.col, end - entries.row, entries.shape[1], -1)
        last = largest_by(entries.col, entries.row, entries.shape[1], -1)
        return np.where(last < 0, 0, first).astype(int), np.where(last < 0, end, last).astype(int)

    def _common(
        self, group: Indices, member: Indices, first: Indices, last: Indices, groups: int
    ) -> tuple[Indices, Indices]:
        """The periods in which all members of each group lie."""
        end = self._periods - 1
        latest_first = largest_by(group, first[member], groups)
        earliest_last = end - largest_by(group, end - last[member], groups)
        return latest_first.astype(int), earliest_last.astype(int)
