"""Times of the plant are whole microseconds since 1970, as the engine counts them."""

import sqlalchemy as sa

from service.runtime.database import Instant, Serial, metadata


def _stream(primary_key: bool = True) -> sa.Column[int]:
    return sa.Column(
        "stream",
        sa.BigInteger,
        sa.ForeignKey("streams.id"),
        primary_key=primary_key,
        nullable=False,
    )


# A row has one call's entries, or many calls' once they have been packed.
log = sa.Table(
    "stream_log",
    metadata,
    _stream(),
    sa.Column("number", sa.BigInteger, primary_key=True, autoincrement=False),  # of its last entry
    sa.Column("first_place", sa.BigInteger, nullable=False),
    sa.Column("last_place", sa.BigInteger, nullable=False),
    sa.Column("content", sa.LargeBinary, nullable=False),
    sa.Index("stream_log_by_place", "stream", "last_place"),
)

checkpoints = sa.Table(
    "stream_checkpoints",
    metadata,
    _stream(),
    sa.Column("id", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("place", sa.BigInteger),  # null if it has taken entries out of their order
    sa.Column("number", sa.BigInteger, nullable=False),  # of the last entry that it has taken
    sa.Column("steps", sa.BigInteger, nullable=False),
    sa.Column("received_at", Instant, nullable=False),  # of that entry
    sa.Column("start", sa.JSON),  # the version and settings in force. Null before the first entry
    sa.Column("state", sa.LargeBinary),
    sa.Column("bias_history", sa.LargeBinary),
)

records = sa.Table(
    "stream_records",
    metadata,
    _stream(),
    sa.Column("time", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("fingerprint", sa.Text, nullable=False),  # of the model that made it
    sa.Column("record", sa.LargeBinary, nullable=False),
)

# The latest steps, until they are packed into a block. Earlier releases kept all steps here.
steps = sa.Table(
    "stream_steps",
    metadata,
    _stream(),
    sa.Column("time", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("ordinal", sa.BigInteger, nullable=False),
    sa.Column("number", sa.BigInteger, nullable=False),
    sa.Column("received_at", Instant, nullable=False),
    sa.Column("fingerprint", sa.Text, nullable=False),  # only earlier releases filled these two
    sa.Column("record", sa.LargeBinary),
    sa.Column("readings", sa.LargeBinary, nullable=False),  # JSON: [values, grade]
    sa.Column("result", sa.LargeBinary, nullable=False),  # JSON, as it was returned
    sa.Column("kind", sa.Text, nullable=False, server_default="answered"),
)

blocks = sa.Table(
    "stream_blocks",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    _stream(primary_key=False),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("first", sa.BigInteger, nullable=False),  # the time of its first step
    sa.Column("last", sa.BigInteger, nullable=False),
    sa.Column("steps", sa.Integer, nullable=False),
    sa.Column("received_at", Instant, nullable=False),  # of its newest data
    sa.Column("content", sa.LargeBinary, nullable=False),
    sa.Index("stream_blocks_by_first", "stream", "first"),
    sa.Index("stream_blocks_by_last", "stream", "last"),
)
