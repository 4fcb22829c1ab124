"""JSON from people's editors, within limits."""

import json
import re
from collections import Counter

from freqclear.files.errors import FileError, quoted
from freqclear.files.limits import MAX_JSON_DEPTH, MAX_JSON_ITEMS
from freqclear.files.notices import Notify, ignore_notice
from freqclear.files.text import decode, unpack

_TOO_DEEP = f"the JSON is nested deeper than the limit of {MAX_JSON_DEPTH} levels"
_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")


def read_json(
    data: bytes, *, encoding: str | None = None, notify: Notify = ignore_notice
) -> object:
    """Parse JSON in any common encoding, packed or not.

    NaN and infinity pass, so that validation can name the field that holds them.
    """
    text = decode(unpack(data), encoding, notify)
    # An upper bound, known before the parser spends memory on them.
    if len(text) > MAX_JSON_ITEMS and sum(map(text.count, ",:[{")) > MAX_JSON_ITEMS:
        raise FileError.of(f"the JSON is over the limit of {MAX_JSON_ITEMS:,} names and values")
    value = _parse(text)
    _check_depth(value)
    if _SURROGATE_ESCAPE.search(text):
        _check_surrogates(value)
    return value


def _parse(text: str) -> object:
    if not text or text.isspace():
        raise FileError.of("the JSON is empty")
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        message = f"not valid JSON at line {error.lineno}, character {error.colno}: {error.msg}"
        raise FileError.of(message) from None
    except RecursionError:
        raise FileError.of(_TOO_DEEP) from None
    except FileError:
        raise
    except ValueError:
        raise FileError.of("the JSON has a number with too many digits") from None


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members = dict(pairs)
    if len(members) < len(pairs):
        name = Counter(name for name, _ in pairs).most_common(1)[0][0]
        owner = f"the object with id {quoted(members['id'])}" if "id" in members else "one object"
        raise FileError.of(f"the field {quoted(name)} is given twice in {owner}")
    return members


_DECODER = json.JSONDecoder(object_pairs_hook=_object)


def _check_depth(value: object) -> None:
    level = [value] if isinstance(value, dict | list) else []
    for _ in range(MAX_JSON_DEPTH):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if type(child) is dict or type(child) is list
        ]
        if not level:
            return
    raise FileError.of(_TOO_DEEP)


def _check_surrogates(value: object) -> None:
    try:
        json.dumps(value, ensure_ascii=False).encode()
    except UnicodeEncodeError:
        raise FileError.of("the JSON has a \\u escape that is half of a character") from None
