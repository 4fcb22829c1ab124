"""A cache for methods that lets its instance be freed at once.

`functools.cache` on a method keeps every instance for ever. On a bound method it makes a reference
cycle, which holds a large book's arrays until the garbage collector happens to run.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

MethodT = TypeVar("MethodT", bound=Callable[..., Any])


def cached_method(method: MethodT) -> MethodT:
    """Keep a method's answers in its instance. Its arguments must be positional and hashable."""
    attribute = f"{method.__name__}_answers"

    @wraps(method)
    def cached(self: object, *arguments: object) -> object:
        answers = vars(self).setdefault(attribute, {})
        if arguments not in answers:
            answers[arguments] = method(self, *arguments)
        return answers[arguments]

    return cast(MethodT, cached)
