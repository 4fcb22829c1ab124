"""Caches that an instance keeps for itself."""

import functools
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypeVar, cast

__all__ = ["cached_method", "cached_property"]

MethodT = TypeVar("MethodT", bound=Callable[..., Any])

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property  # noqa: TID251
else:

    class cached_property(functools.cached_property):  # noqa: TID251
        """Python 3.11's has one lock for all instances, so one slow request would stall others."""

        def __init__(self, func):
            super().__init__(func)
            self.lock = nullcontext()


def cached_method(method: MethodT) -> MethodT:
    """Keep a method's answers in its instance. Its arguments must be positional and hashable.

    `functools.cache` on a method keeps every instance for ever. On a bound method it makes a
    reference cycle, which holds a large book's arrays until the garbage collector happens to run.
    """
    attribute = f"{method.__name__}_answers"

    @functools.wraps(method)
    def cached(self: object, *arguments: object) -> object:
        answers = vars(self).setdefault(attribute, {})
        if arguments not in answers:
            answers[arguments] = method(self, *arguments)
        return answers[arguments]

    return cast(MethodT, cached)
