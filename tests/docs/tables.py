"""The docs' field tables, from the models. `python -m tests.docs.tables` rewrites them."""

import json
import re
from datetime import time
from decimal import Decimal
from pkgutil import resolve_name

from pydantic import SecretStr

from tests.paths import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
# <!-- fields module:Model [less module:Base] -->, and the table under it.
_TABLE = re.compile(r"(<!-- fields (\S+)(?: less (\S+))? -->\n)(?:\|.*\n)*")


def _default(field):
    if field.is_required():
        return "required"
    value = (
        field.default.get_secret_value() if isinstance(field.default, SecretStr) else field.default
    )
    if field.default_factory or value in (None, "", []):
        return ""
    if isinstance(value, time):
        return f"`{value:%H:%M}`"
    return (
        f"`{value if isinstance(value, str | Decimal) else json.dumps(value).removesuffix('.0')}`"
    )


def _table(marker):
    model = resolve_name(marker[2])
    known = resolve_name(marker[3]).model_fields if marker[3] else {}
    prefix = model.model_config.get("env_prefix")
    rows = [["field", "meaning", "default"], ["---"] * 3]
    for name, field in model.model_fields.items():
        if field.description and field.description != getattr(known.get(name), "description", ""):
            shown = f"{prefix}{name}".upper() if prefix else name
            rows.append([f"`{shown}`", " ".join(field.description.split()), _default(field)])
    # What the product writes has no defaults to speak of.
    width = 2 if re.search(r"result|report|statements|comparison", marker[2]) else 3
    return marker[1] + "".join(f"| {' | '.join(row[:width])} |\n" for row in rows)


def with_tables(text):
    return _TABLE.sub(_table, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_tables(page.read_text()))
