"""Lists of figures in one input, as in `2; 4.5` or `100 at 8; 200 at 3`."""

import re
from collections.abc import Iterable

from freqclear.console.inputs import Input, as_text, read_items
from freqclear.files.cells import CellError
from freqclear.files.errors import quoted


def read_figures(figure: Input, text: str) -> object:
    """One figure, or a list of several."""
    items = read_items(text)
    for item in items:
        # Even 100,200 and 100 200, which a single figure would take as thousands.
        if mark := re.search(r"\d(,|\s)\d", item):
            raise CellError(
                f"the {'comma' if mark[1] == ',' else 'space'} in {quoted(item)} could be part of "
                "one figure, or could separate two; write two like 2; 4, and one like 2.4 or 2400"
            )
    figures = list(map(figure.read, items))
    return figures[0] if len(figures) == 1 else figures


def read_steps(size: Input, price: Input, text: str) -> list[dict[str, object]]:
    steps = []
    for item in read_items(text):
        if len(pair := re.split(r"\bat\b|[@=]", item)) != 2:
            cause = "runs steps together" if len(pair) > 2 else "is not a step"
            raise CellError(f"{quoted(item)} {cause}; write it like 100 at 8; 200 at 9.5")
        steps.append({size.name: size.read_item(pair[0]), price.name: price.read_item(pair[1])})
    return steps


def written(items: Iterable[float | Iterable[float]]) -> str | None:
    """Figures, or pairs of them."""
    pairs = (each if isinstance(each, Iterable) else [each] for each in items)
    return "; ".join(" at ".join(map(as_text, pair)) for pair in pairs) or None
