import pytest

from service.datasets.reading.reader import read_table
from service.datasets.schemas import ReadOptions
from service.runtime.errors import ServiceError
from service.runtime.settings import Settings


class Read(dict):
    """Columns as lists, with times as text."""

    def __init__(self, table):
        cells = {c.name: c.as_text() if c.kind == "time" else c.values for c in table.columns}
        super().__init__({name: values.to_list() for name, values in cells.items()})
        self.notes = " ".join(table.notes)
        self.units = {column.name: column.unit for column in table.columns if column.unit}


@pytest.fixture
def read(tmp_path):
    def read(content, limits=None, **options):
        path = tmp_path / "upload"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Read(read_table(path, ReadOptions(**options), Settings(**limits or {})))

    return read


@pytest.fixture
def refusal(read):
    def refusal(content, **options):
        with pytest.raises(ServiceError) as caught:
            read(content, **options)
        return caught.value.detail

    return refusal
