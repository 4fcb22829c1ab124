"""Lists of figures in one input, as in `2; 4.5` or `100 at 8; 200 at 3`."""

import re
from collections.abc import Iterable

from freqclear.console.inputs import Input, as_text
from freqclear.files.cells import CellError
from freqclear.files.errors import quoted


def read_figures(figure: Input, text: str) -> object:
    """One figure, or a list of several."""
    figures = [figure.read(piece) for piece in _pieces(text)]
    return figures[0] if len(figures) == 1 else figures


def read_steps(size: Input, price: Input, text: str) -> list[dict[str, object]]:
    steps = []
    for piece in _pieces(text):
        if len(pair := re.split(r"\bat\b|[@=]", piece)) != 2:
            raise CellError(f"{quoted(piece.strip())} is not a step; write it like 100 at 8")
        steps.append({size.name: size.read(pair[0]), price.name: price.read(pair[1])})
    return steps


def written(items: Iterable[float | Iterable[float]]) -> str | None:
    """Figures, or pairs of them."""
    pairs = (each if isinstance(each, Iterable) else [each] for each in items)
    return "; ".join(" at ".join(map(as_text, pair)) for pair in pairs) or None


def _pieces(text: str) -> Iterable[str]:
    """A comma with no space after it groups digits."""
    return filter(str.strip, re.split(r";|,\s", text))
