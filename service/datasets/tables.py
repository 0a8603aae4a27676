import sqlalchemy as sa

from service.runtime.database import Instant, metadata

datasets = sa.Table(
    "datasets",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("hash", sa.Text, nullable=False),
    sa.Column("rows", sa.BigInteger, nullable=False),
    sa.Column("created_at", Instant, nullable=False),
    sa.Column("created_by", sa.Text, nullable=False),
    sa.Column("columns", sa.JSON, nullable=False),
    sa.Column("notes", sa.JSON, nullable=False),
)

# A Parquet file in pieces, whose columns are named by position. They are written before the
# dataset's row, each in a short transaction, so that a large upload holds up no other writer.
chunks = sa.Table(
    "dataset_chunks",
    metadata,
    sa.Column("dataset_id", sa.Text, primary_key=True),
    sa.Column("position", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("created_at", Instant, nullable=False),
    sa.Column("content", sa.LargeBinary, nullable=False),
)
