"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

Report = Callable[[str, float, float | None], None]
"""Takes a stage, the fraction done and the gap."""


@contextmanager
def progress_bar() -> Iterator[Report]:
    """Shows a stage and a gap in a terminal, and nothing in a log."""
    if not sys.stderr.isatty():
        yield lambda stage, fraction_done, gap: None
        return
    bar = _bar()
    task = bar.add_task("", total=1, gap="")
    with ExitStack() as stack:

        def report(stage: str, fraction_done: float, gap: float | None) -> None:
            shown = "" if gap is None else f"gap {gap:.3%}"
            bar.update(task, description=stage, completed=fraction_done, gap=shown)
            # The bar has a thread, so it must start after the child is forked.
            if not bar.live.is_started:
                stack.enter_context(bar)

        yield report


def _bar() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

    return Progress(
        SpinnerColumn(),
        "{task.description:<9}",
        BarColumn(),
        TimeElapsedColumn(),
        "{task.fields[gap]}",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
