"""Build the OpenAPI document, adding what FastAPI cannot see: bodies, errors and examples.

Routes read their own bodies, as these may be JSON, CSV or xlsx, so each describes them here.
"""

import json
from importlib.resources.abc import Traversable
from typing import Any, get_origin

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel, TypeAdapter

from freqclear.files.columns import union_members
from freqclear.files.export import MEDIA_TYPES
from freqclear.web import errors, idempotency

_REFERENCE = "#/components/schemas/{model}"
_FILE = {"type": "string", "format": "binary"}
_TABLES = {media_type.partition(";")[0]: {"schema": _FILE} for media_type in MEDIA_TYPES.values()}
_FORM = {"type": "object", "properties": {"file": _FILE}, "required": ["file"]}
# openapi-python-client tells two kinds of body apart with `isinstance`, which fails on a list.
# It cannot parse this way of saying "no other parts", so it skips the form and keeps the JSON.
_FORM_BESIDE_A_LIST = _FORM | {"additionalProperties": {"type": "array", "maxItems": 0}}
_RETRY = idempotency.HEADER, "Any unique text. A retry with it gets the first reply."
_MATCH = "If-Match", "The ETag that you read. 412 if it has changed since."
_NOTICES = {
    "type": "array",
    "items": {"type": "string"},
    "readOnly": True,
    "description": "Only in the reply to a change of this one offer: why it may count for nothing.",
}

# Every body that a route has described, as each needs its schemas among the components.
_bodies: list[Any] = [errors.ProblemDocument]

FILE_RESPONSES: dict[int | str, dict[str, Any]] = {200: {"content": _TABLES}}
"""The `responses` of a route that can reply with CSV or xlsx."""


def describe_request(
    body: Any = None,
    *,
    table: type[BaseModel] | None = None,
    retry: bool = False,
    match: bool = False,
) -> dict[str, Any]:
    """Return the `openapi_extra` of a route whose JSON body has the type `body`.

    `table` is the query options with which it also reads CSV and xlsx. `retry` and `match` say
    whether it takes `Idempotency-Key` and `If-Match`.
    """
    headers = [header for header, used in ((_RETRY, retry), (_MATCH, match)) if used]
    parameters = [_parameter("header", name, {"type": "string"}, text) for name, text in headers]
    for name, schema in table.model_json_schema()["properties"].items() if table else ():
        parameters.append(_parameter("query", name, schema, schema["description"]))
    if body is None:
        return {"parameters": parameters}
    _bodies.append(body)
    content = {"application/json": {"schema": _schema_of(body)[0]}}
    if table:
        takes_list = any(get_origin(each) is list for each in union_members(body))
        form = _FORM_BESIDE_A_LIST if takes_list else _FORM
        content |= _TABLES | {"multipart/form-data": {"schema": form}}
    return {"parameters": parameters, "requestBody": {"required": True, "content": content}}


def describe_file_request(options: type[BaseModel]) -> dict[str, Any]:
    """Return the `openapi_extra` of a route whose body is only ever CSV or xlsx."""
    content = _TABLES | {"multipart/form-data": {"schema": _FORM}}
    return describe_request(table=options) | {"requestBody": {"required": True, "content": content}}


def build_openapi(app: FastAPI, examples_file: Traversable) -> dict[str, Any]:
    """Return the application's OpenAPI document. `examples_file` has examples by operation id."""
    document = get_openapi(
        title=app.title,
        version=app.version,
        description=app.description,
        routes=app.routes,
        separate_input_output_schemas=False,
    )
    schemas = document["components"]["schemas"]
    for body in _bodies:
        schemas |= _schema_of(body)[1]
    del schemas["HTTPValidationError"], schemas["ValidationError"]
    for name, schema in schemas.items():
        if name.endswith("Offer"):  # A provider may leave out its own name.
            schema["required"].remove("provider")
            schema["properties"]["notices"] = _NOTICES

    examples = json.loads(examples_file.read_bytes())
    refusal = {errors.MEDIA_TYPE: {"schema": _schema_of(errors.ProblemDocument)[0]}}
    for path in document["paths"].values():
        for operation in path.values():
            _add_example(operation, examples.get(operation["operationId"], {}))
            operation["responses"].pop("422", None)
            operation["responses"]["default"] = {"description": "Refused", "content": refusal}
    return document


def _schema_of(body: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a type's JSON schema, and the named schemas that it refers to."""
    schema = TypeAdapter(list[body]).json_schema(ref_template=_REFERENCE)
    return schema["items"], schema["$defs"]


def _parameter(place: str, name: str, schema: dict[str, Any], description: str) -> dict[str, Any]:
    return {"in": place, "name": name, "schema": schema, "description": description}


def _add_example(operation: dict[str, Any], example: dict[str, Any]) -> None:
    for parameter in operation.get("parameters", []):
        if parameter["name"] in example.get("parameters", {}):
            parameter["example"] = example["parameters"][parameter["name"]]
    if "body" in example:
        operation["requestBody"]["content"]["application/json"]["example"] = example["body"]
    if "file" in example:
        operation["requestBody"]["content"]["text/csv"] = {
            "schema": _FILE,
            "example": example["file"],
        }
    for status, response in operation["responses"].items():
        if status.startswith("2") and "reply" in example:
            content = response["content"]
            shown = content.get("application/json", next(iter(content.values())))
            shown["example"] = example["reply"]
