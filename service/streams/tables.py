"""Times of the plant are whole microseconds since 1970, as the engine counts them."""

import sqlalchemy as sa

from service.runtime.database import Instant, Serial, metadata

streams = sa.Table(
    "streams",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    sa.Column("name", sa.Text),  # null once it is deleted, until its history has been cleared
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("version", sa.Integer),
    sa.Column("alias", sa.Text),
    sa.Column("interval_seconds", sa.Double),
    sa.Column("max_gap_seconds", sa.Double),
    sa.Column("tags", sa.JSON, nullable=False),
    sa.Column("name_template", sa.Text),
    sa.Column("payload", sa.JSON),
    sa.Column("timezone", sa.Text),
    sa.Column("date_order", sa.Text),
    sa.Column("decimal", sa.Text),
    sa.Column("quality_scheme", sa.Text),
    sa.Column("good_qualities", sa.JSON, nullable=False, server_default="[]"),
    sa.Column("on_delay_steps", sa.Integer),
    sa.Column("off_delay_steps", sa.Integer),
    sa.Column("is_bias_frozen", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("silence_seconds", sa.Double),
    sa.Column("revision_days", sa.Double, nullable=False, server_default="35"),
    sa.Column("created_at", Instant, nullable=False),
    sa.Column("created_by", sa.Text, nullable=False),
    # The rest follows from the readings.
    sa.Column("steps", sa.BigInteger, nullable=False),
    sa.Column("last_step_at", Instant),
    sa.Column("last_received_at", Instant),
    sa.Column("last_version", sa.Integer),
    sa.Column("heard_at", Instant),  # last process reading; lab results do not count
    sa.Column("step_seconds", sa.Double),
    sa.Column("is_silent", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("last_status", sa.Text),
    sa.Column("movement", sa.JSON),
    sa.Column("unit_id", sa.Text),  # of its latest batch
    sa.Column("head", sa.LargeBinary),  # of its log
    sa.Column("revise_from", sa.BigInteger),  # the first place that a revision has yet to reach
    sa.Column("revise_at", Instant),  # when a process may take that up
    sa.Column("rewinds", sa.Integer, nullable=False, server_default="0"),
    sa.Column("rewound_to", sa.BigInteger),  # by the last of them
    sa.Column("tag_statistics", sa.LargeBinary),
    sa.ForeignKeyConstraint(["model", "version"], ["versions.model", "versions.version"]),
    sa.Index("streams_by_name", "name", unique=True),
    sqlite_autoincrement=True,  # so that no stream is given the id of one that is being cleared
)

# Rows are only ever added. For a batch, a time and a column, the last one is current.
lab_results = sa.Table(
    "stream_lab_results",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    sa.Column("stream", sa.BigInteger, sa.ForeignKey("streams.id"), nullable=False),
    sa.Column("time", sa.BigInteger, nullable=False),
    sa.Column("unit_id", sa.Text),  # of its batch. Null, as in earlier releases, matches any
    sa.Column("batch", sa.Text),  # the id that it named, or empty. Null without a unit
    sa.Column("output", sa.Text, nullable=False),
    sa.Column("value", sa.Double),  # null withdraws
    sa.Column("class_name", sa.Text),  # since another version may number the classes otherwise
    sa.Column("steps_before", sa.BigInteger),  # made when it came. Null in earlier releases
    sa.Column("place", sa.BigInteger),  # in the stream's log. Likewise
    sa.Column("is_set_aside", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("idempotency_key", sa.Text, nullable=False),
    sa.Column("received_at", Instant, nullable=False),
    sa.Column("reported_by", sa.Text, nullable=False),
    sa.Index("stream_lab_results_by_time", "stream", "time"),
    sa.Index("stream_lab_results_by_age", "received_at"),
)
