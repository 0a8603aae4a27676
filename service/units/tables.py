import sqlalchemy as sa

from service.runtime.database import Instant, Serial, metadata

units = sa.Table(
    "units",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("unit_id", sa.Text, nullable=False),
    sa.Column("version", sa.Integer, nullable=False),
    sa.Column("started_at", Instant, nullable=False),
    sa.Column("updated_at", Instant, nullable=False),
    # The rest follows from the unit's reports, and is kept so that lists need no model.
    sa.Column("grade", sa.Text),
    sa.Column("stage", sa.Integer, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("has_results", sa.Boolean, nullable=False),
    sa.Column("readings", sa.JSON, nullable=False),
    sa.Column("stages", sa.JSON, nullable=False),
    sa.Column("number", sa.BigInteger),  # in the order of starting, on a version with `series`
    sa.Column("finished", sa.Boolean),  # null unless it is a batch
    sa.Column("stream", sa.Text),  # the stream that feeds the unit
    sa.Column("fed_until", sa.BigInteger),  # the time of the last step that it has fed
    sa.Column("shift", sa.JSON(none_as_null=True)),  # the accepted shift that a batch is judged by
    sa.ForeignKeyConstraint(["model", "version"], ["versions.model", "versions.version"]),
    sa.Index("units_by_unit_id", "model", "unit_id", unique=True),
    sa.Index("units_by_version", "model", "version", "id"),
    sa.Index("units_by_age", "updated_at"),
    sa.Index("units_of_stream", "stream", "started_at"),
)

reports = sa.Table(
    "unit_reports",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    sa.Column("unit", sa.BigInteger, sa.ForeignKey("units.id", ondelete="CASCADE"), nullable=False),
    sa.Column("fingerprint", sa.Text, nullable=False),
    sa.Column("measured_at", Instant),
    sa.Column("received_at", Instant, nullable=False),
    sa.Column("reported_by", sa.Text, nullable=False),
    sa.Column("grade", sa.Text),
    sa.Column("readings", sa.JSON, nullable=False),  # null withdraws a reading
    sa.Column("history", sa.JSON),
    sa.Column("trajectory", sa.JSON),  # further rows of a batch, with times in microseconds
    sa.Column("finished", sa.Boolean),
    sa.Column("is_from_stream", sa.Boolean),
    # A revision sets aside the stream's earlier rows from one time up to and with another.
    sa.Column("replaces", sa.JSON(none_as_null=True)),
    sa.Index("unit_reports_by_unit", "unit", "fingerprint", unique=True),
)

# What a version's units share. Without `series` there is a row only once a shift is accepted.
states = sa.Table(
    "unit_states",
    metadata,
    sa.Column("model", sa.Text, primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("units", sa.BigInteger, nullable=False),  # how many have been numbered
    sa.Column("state", sa.LargeBinary),
    sa.ForeignKeyConstraint(
        ["model", "version"], ["versions.model", "versions.version"], ondelete="CASCADE"
    ),
)

bias_histories = sa.Table(
    "unit_bias_histories",
    metadata,
    sa.Column("model", sa.Text, primary_key=True),
    sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("content", sa.LargeBinary, nullable=False),
    sa.ForeignKeyConstraint(
        ["model", "version"], ["versions.model", "versions.version"], ondelete="CASCADE"
    ),
)
