"""Which offers to look at when a solver fails."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from clearing.documents.progress import ClearingError
from clearing.model.arrays import Indices
from clearing.model.book import Book
from clearing.model.whole import Model
from clearing.solve.core import is_fractional
from clearing.solve.incumbent import Incumbent

# Solvers lose digits on a volume this many times larger or smaller than the typical loss.
_OUT_OF_SCALE = 1e4
_MOST_NAMED = 5


@contextmanager
def naming_suspects(book: Book) -> Iterator[None]:
    """A failure gains its periods, and the offers there whose volumes are furthest out of scale."""
    try:
        yield
    except ClearingError as error:
        text = f"{error}, in {book.horizon.name}"
        if suspects := _suspects(book):
            text += f". These offers are far out of scale with the loss: {', '.join(suspects)}"
        raise ClearingError(text) from error


def out_of_time(incumbent: Incumbent) -> ClearingError:
    """It names the offers that the relaxation takes in part, though they cannot be."""
    model, limit_s = incumbent.model, incumbent.rules.time_limit_s
    is_undecided = is_fractional(incumbent.program, incumbent.relaxed)
    names = _names(model.book, model.volume.entry[is_undecided[model.volume.column]])
    among = f" among the lumpy offers {', '.join(names)}" if names else ""
    return ClearingError(
        f"no secure awards were found within the time limit of {limit_s:g} s{among}"
    )


def _suspects(book: Book) -> list[str]:
    model = Model(book, tight=False)
    most = np.concatenate(
        [[], *(each.volume.value(model.program.upper) for each in model.supplies)]
    )
    with np.errstate(divide="ignore"):
        decades = abs(np.log10(abs(most)) - np.log10(book.horizon.typical_loss_mw))
    chosen = np.flatnonzero((most != 0) & (decades >= np.log10(_OUT_OF_SCALE)))
    return _names(book, chosen[np.argsort(-decades[chosen])])


def _names(book: Book, chosen: Indices) -> list[str]:
    """Of the offers of the first of these sales."""
    offers = (book.sales.offers[offer] for offer in book.sales.offer[chosen].tolist())
    return list(dict.fromkeys(f"{each.id!r} of {each.provider!r}" for each in offers))[:_MOST_NAMED]
