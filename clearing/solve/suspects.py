"""Which offers to look at when a solver fails."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from clearing.documents.progress import ClearingError
from clearing.model.book import Book
from clearing.model.whole import Model

# Solvers lose digits on a volume this many times larger or smaller than the typical loss.
_OUT_OF_SCALE = 1e4
_MOST_NAMED = 5


@contextmanager
def naming_suspects(book: Book) -> Iterator[None]:
    """A failure gains its periods, and the offers there whose volumes are furthest out of scale."""
    try:
        yield
    except ClearingError as error:
        first, *others = book.horizon.periods
        text = f"{error}, in period {first.id!r}"
        if others:
            text += f" and the {len(others)} that offers join to it"
        if suspects := _suspects(book):
            text += f". These offers are far out of scale with the loss: {', '.join(suspects)}"
        raise ClearingError(text) from error


def _suspects(book: Book) -> list[str]:
    model, sales = Model(book, tight=False), book.sales
    most = np.concatenate(
        [[], *(each.volume.value(model.program.upper) for each in model.supplies)]
    )
    with np.errstate(divide="ignore"):
        decades = abs(np.log10(abs(most)) - np.log10(book.horizon.typical_loss_mw))
    chosen = np.flatnonzero((most != 0) & (decades >= np.log10(_OUT_OF_SCALE)))
    offers = (sales.offers[sales.offer[sale]] for sale in chosen[np.argsort(-decades[chosen])])
    return list(dict.fromkeys(f"{each.id!r} of {each.provider!r}" for each in offers))[:_MOST_NAMED]
