"""Long lists of documents, held as columns.

A national book has some 100,000 offers and as many awards. A pydantic object for each would take
longer to make, and then to garbage-collect, than the market takes to solve. So freqclear works on
columns, and makes the objects only for a caller that asks for one.
"""

from collections import UserList
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import repeat
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar

from pydantic import BaseModel, GetCoreSchemaHandler, SerializationInfo, TypeAdapter
from pydantic_core import CoreSchema, SchemaSerializer, core_schema, from_json

from clearing.caching import cached_property
from clearing.documents.fields import Document, ShortRepr

DocumentT = TypeVar("DocumentT")
ColumnsT = TypeVar("ColumnsT")

Row = dict[str, Any]
"""One document as plain data."""


class ColumnList(UserList[DocumentT], Generic[DocumentT, ColumnsT]):
    """A list of documents that stays in columns until a document is asked for.

    From then on it is an ordinary list, which may be edited, and `columns` is read from it afresh.
    Columns themselves are never changed, so what was checked of them stays true.
    """

    item_type: ClassVar[Any]
    _columns: ColumnsT
    _length: int

    @classmethod
    def of(cls, documents: Iterable[DocumentT]) -> Self:
        """Return these documents as such a list. A caller may have put a plain one in its place."""
        return documents if isinstance(documents, cls) else cls(documents)

    @classmethod
    def from_columns(cls, columns: ColumnsT, length: int) -> Self:
        """Return the list of `length` documents that these valid columns hold."""
        held = cls.__new__(cls)
        held._columns, held._length = columns, length
        return held

    @property
    def is_in_columns(self) -> bool:
        """Whether no document has been handed out, so that none can have been edited."""
        return "data" not in vars(self)

    @property
    def columns(self) -> ColumnsT:
        return self._columns if self.is_in_columns else self._arrange(self.data)

    @cached_property
    def data(self) -> list[DocumentT]:  # type: ignore[override]
        """The documents, which `UserList` reads and edits."""
        return self._make_documents()

    def __len__(self) -> int:
        return self._length if self.is_in_columns else len(self.data)

    def __iter__(self) -> Iterator[DocumentT]:
        return iter(self.data)

    def __copy__(self) -> Self:
        return type(self)(self.data)

    # What a kind of document defines

    @classmethod
    def _read(cls, rows: Sequence[Row]) -> ColumnsT:
        """Validate rows column by column. Raise `ValueError` or `TypeError` at any doubt."""
        raise NotImplementedError

    @classmethod
    def _arrange(cls, documents: Sequence[DocumentT]) -> ColumnsT:
        """Return the columns of these documents."""
        raise NotImplementedError

    def _make_documents(self) -> list[DocumentT]:
        """Return a new document for each row of `_columns`."""
        raise NotImplementedError

    def _make_rows(self) -> Iterator[Row] | None:
        """Return what each document would dump as by default, if that is quicker than making it."""
        return None

    # As a field of a document

    # pydantic uses this where it goes by a value's own type, as in a field of type `Any`.
    __pydantic_serializer__ = SchemaSerializer(
        core_schema.list_schema(
            serialization=core_schema.wrap_serializer_function_ser_schema(
                lambda held, dump_list: dump_list(held.data)
            )
        )
    )

    @classmethod
    def __get_pydantic_core_schema__(cls, _: object, handler: GetCoreSchemaHandler) -> CoreSchema:
        as_list = handler.generate_schema(list[cls.item_type])  # type: ignore[name-defined]
        dump = core_schema.wrap_serializer_function_ser_schema(
            cls._dump, schema=as_list, info_arg=True
        )
        return core_schema.no_info_wrap_validator_function(
            cls._validate, as_list, serialization=dump
        )

    @classmethod
    def _validate(cls, given: Any, validate_each: core_schema.ValidatorFunctionWrapHandler) -> Self:
        if isinstance(given, cls):
            if given.is_in_columns:
                return cls.from_columns(given._columns, len(given))
            given = given.data
        if type(given) is list and set(map(type, given)) <= {dict}:
            with suppress(ValueError, TypeError):
                return cls.from_columns(cls._read(given), len(given))
        # Objects stay the caller's own, and an error names each document and field that is wrong.
        return cls(validate_each(given))

    @classmethod
    def _dump(
        cls,
        held: Any,
        dump_each: core_schema.SerializerFunctionWrapHandler,
        info: SerializationInfo,
    ) -> Any:
        if not isinstance(held, cls):
            return dump_each(held)
        if not held.is_in_columns:
            return dump_each(held.data)
        is_filtered = info.exclude_unset or info.exclude_defaults or info.exclude_none
        is_filtered |= info.include is not None or info.exclude is not None
        if is_filtered or (rows := held._make_rows()) is None:
            return dump_each(held._make_documents())
        return rows if info.mode_is_json() else list(rows)


class LargeDocument(ShortRepr, Document):
    """A document that has a `ColumnList`."""

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        """Validate JSON as pydantic does, but without its own tree of the JSON beside Python's."""
        with suppress(ValueError, TypeError):
            return cls.model_validate(from_json(json_data), **options)
        # pydantic words errors for JSON, and takes a time as text even when it is `strict`.
        return super().model_validate_json(json_data, **options)


def raw_column(rows: Sequence[Row], name: str) -> list[Any]:
    """Return one field of every row, with None where it is left out."""
    return list(map(dict.get, rows, repeat(name)))


def valid_column(rows: Sequence[Row], model: type[BaseModel], name: str) -> list[Any]:
    """Return one field of every row, validated as `model` declares it, with null as its default."""
    values, field = raw_column(rows, name), model.model_fields[name]
    if not field.is_required() and field.default is not None:
        values = [field.default if each is None else each for each in values]
    return _column_adapter(model, name).validate_python(values)


@cache
def _column_adapter(model: type[BaseModel], name: str) -> TypeAdapter[list[Any]]:
    field = model.model_fields[name]
    item: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    return TypeAdapter(list[item], config={"allow_inf_nan": model.model_config["allow_inf_nan"]})
