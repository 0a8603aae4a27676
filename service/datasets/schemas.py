from datetime import datetime
from typing import Annotated, Any, Literal, Self

from fastapi import UploadFile
from pydantic import BaseModel, Field, model_validator

from engine.hosting import Label, Name, Number
from service.values.numbers import DecimalMark
from service.values.qualities import QualityScheme
from service.values.stamps import DateOrder
from service.web.fields import Body, Id, Page

Kind = Literal["number", "text", "time"]
Title = Annotated[str, Field(max_length=200, pattern=r"^[^\x00]*$")]
Seconds = Annotated[float, Field(ge=0.001, le=1e9, allow_inf_nan=False)]


class DatasetColumn(BaseModel):
    name: str
    kind: Kind
    missing: int
    unit: str | None
    sentinels: list[float] = Field(description="Readings that a model, too, will take as missing.")
    states: list[str] | None = Field(
        None, description="The file's words for 0 and 1, such as fail and pass."
    )


class Dataset(BaseModel):
    id: str
    name: str
    hash: str = Field(description="SHA-256 of the names and cells, whatever file they came from.")
    rows: int
    columns: list[DatasetColumn]
    notes: list[str] = Field(description="What was detected, skipped or made missing.")
    created_at: datetime
    created_by: str

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles as JSON, since thousands of nested models are slow to pickle."""
        return type(self).model_validate_json, (self.model_dump_json(),)


class DatasetPage(Page[Dataset]):
    pass


class Preview(BaseModel):
    columns: list[str]
    rows: list[list[str]] = Field(description="An empty text means missing.")


class ReadOptions(Body):
    """Each option overrides what would be detected."""

    name: Title | None = Field(None, description="By default the file's name.")
    encoding: Title | None = Field(None, description="Such as `cp1250` or `shift_jis`.")
    separator: Annotated[str, Field(pattern=r"^(tab|space|[\t -!#-~])$")] | None = Field(
        None, description="One character, `tab` or `space`."
    )
    decimal: DecimalMark | None = Field(None, description="The decimal mark.")
    sheet: Title | None = Field(None, description="A sheet's name, or its number from 1.")
    transposed: bool = Field(False, description="The file has a column for each sample.")
    header_row: int | None = Field(None, ge=0, le=10_000, description="From 1; 0 for no header.")
    data_row: int | None = Field(None, ge=1, le=10_000, description="The first row of data.")
    text_columns: list[Name] = Field([], description="Columns to keep as text.")
    number_columns: list[Name] = Field([], description="Columns whose other text is missing.")
    time_columns: list[Name] = Field([], description="Columns of times, even if they look numeric.")
    sentinels: list[Annotated[float, Field(allow_inf_nan=False)]] = Field(
        [], max_length=50, description="Numbers that mean 'missing', such as -9999."
    )
    quality_scheme: QualityScheme | None = Field(None, description="What quality codes mean.")
    good_qualities: list[Name] = Field(
        [], max_length=50, description="Words or codes that are good, such as `Verified`."
    )
    quality_column: Name | None = Field(None, description="The quality of a whole row.")
    date_order: DateOrder | None = Field(None, description="As in 01/02/03.")
    timezone: Title | None = Field(None, description="For times without an offset: Europe/Oslo.")
    shape: Literal["wide", "long", "pairs"] | None = Field(None, description="The table's shape.")
    time_column: Name | None = Field(None, description="The time to resample by.")
    tag_column: Name | None = Field(None, description="In a long table, the tags' names.")
    value_column: Name | None = Field(None, description="In a long table, the readings.")
    id_column: Name | None = Field(None, description="In a long table, the batch to make rows of.")
    asset_columns: list[Name] = Field(
        [], description="What tells apart sensors that share a tag's or a column's name."
    )
    interval_seconds: Seconds | None = Field(None, description="Resample to this interval.")
    rule: Literal["hold", "interpolate", "mean", "time_weighted_mean"] = Field(
        "hold",
        description="How to resample. In `time_weighted_mean`, each value counts for as long as "
        "it stood.",
    )
    result_columns: list[Name] = Field(
        [], description="Tags of laboratory results, which resampling keeps in their own rows only."
    )
    angle_columns: list[Name] = Field(
        [], description="Tags to resample as angles, so that 358 and 2 degrees average 0."
    )
    max_gap_seconds: float | None = Field(
        None, ge=0, le=1e9, allow_inf_nan=False, description="The longest gap to bridge."
    )


class Upload(ReadOptions):
    file: UploadFile


class JsonTable(Body):
    name: Title | None = None
    columns: list[Name]
    rows: list[list[Number | None]]
    ids: list[Label] | None = Field(
        None, description="Tables that all have ids are matched on them."
    )
    labels: dict[str, list[Label | None]] = Field({}, description="Columns of text.")


class TablesRequest(Body):
    tables: list[JsonTable] = Field(min_length=1)
    name: Title | None = None


class Aggregate(Body):
    """A new column, with one value for all the rows of a key."""

    name: Name
    function: Literal["sum", "count", "first", "last", "mean", "min", "max"]
    column: Name | None = Field(None, description="Without this or a `formula`, rows are counted.")
    formula: str | None = Field(None, description="Worked out for each row, in place of `column`.")
    order_column: Name | None = Field(
        None, description="For `first` and `last`. By default the table's order counts."
    )
    dataset_id: Id | None = Field(None, description="By default the one table with those columns.")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = (self.column is not None) + (self.formula is not None)
        if given > 1 or not (given or self.function == "count"):
            raise ValueError("Give either `column` or `formula`")
        return self


class JoinRequest(Body):
    dataset_ids: list[Id] = Field(
        min_length=1, max_length=100, description="Two or more, unless there are `aggregates`."
    )
    key: Name
    keep: Literal["matched", "first", "all"] = Field(
        "matched", description="Keys that every table has, that the first has, or that any has."
    )
    repeated: Literal["refuse", "first", "last", "mean", "share", "sum", "count"] = Field(
        "refuse",
        description="What to do with rows that repeat a key. With `share`, the first table may "
        "repeat keys, and those rows share the other tables' row.",
    )
    aggregates: list[Aggregate] = Field(
        [], max_length=500, description="A table that has some gives those in place of its columns."
    )
    name: Title | None = None

    @model_validator(mode="after")
    def _has_work(self) -> Self:
        if len(self.dataset_ids) < 2 and not self.aggregates:
            raise ValueError("Give two or more `dataset_ids`, or some `aggregates`")
        return self


class TimedTable(Body):
    dataset_id: Id
    time_column: Name | None = Field(None, description="By default its one column of times.")
    delay_seconds: float = Field(
        0, ge=-1e9, le=1e9, description="Dead time from the line's entry to this table."
    )


class TimeJoinRequest(Body):
    tables: list[TimedTable] = Field(
        min_length=2, max_length=100, description="The first sets the rows."
    )
    tolerance_seconds: float = Field(ge=0, le=1e9, description="How far apart a match may be.")
    keep: Literal["first", "matched"] = Field(
        "first", description="All rows of the first table, or those matched in every table."
    )
    name: Title | None = None
