"""A version's units keep one state, as a stream does; a laboratory result knows its batch and
class; a stream knows how its messages are written; and retention knows when the service has run.
An alarm has a signature, and its cause can be recorded. A stream has a log with checkpoints, and
keeps its steps in blocks."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_STAMPS = {
    "streams": "last_received_at",
    "stream_lab_results": "received_at",
    "units": "updated_at",
    "alarm_events": "recorded_at",
}


def upgrade() -> None:
    op.add_column("stream_lab_results", sa.Column("unit_id", sa.Text()))
    op.add_column("stream_lab_results", sa.Column("class_name", sa.Text()))
    op.add_column("stream_lab_results", sa.Column("steps_before", sa.BigInteger()))
    op.add_column("units", sa.Column("shift", sa.JSON()))
    op.add_column("streams", sa.Column("payload", sa.JSON()))
    for name in ("timezone", "date_order", "decimal", "quality_scheme"):
        op.add_column("streams", sa.Column(name, sa.Text()))
    op.add_column(
        "streams", sa.Column("good_qualities", sa.JSON(), nullable=False, server_default="[]")
    )
    op.add_column(
        "streams",
        sa.Column("is_bias_frozen", sa.Boolean(), nullable=False, server_default=sa.false()),
    )
    op.execute("ALTER TABLE streams RENAME COLUMN sightings TO tag_statistics")
    op.execute("ALTER TABLE stream_steps RENAME COLUMN mark TO record")
    op.rename_table("unit_lessons", "unit_bias_histories")

    connection = op.get_bind()
    change = "UPDATE unit_feedback SET state = :state WHERE model = :model AND version = :version"
    rows = connection.execute(sa.text("SELECT model, version, state, vigil FROM unit_feedback"))
    for row in rows.all():
        connection.execute(
            sa.text(change), row._asdict() | {"state": _joined(row.state, row.vigil)}
        )
    with op.batch_alter_table("unit_feedback") as table:
        table.drop_column("vigil")
    op.rename_table("unit_feedback", "unit_states")
    _add_uptime()
    _add_causes()
    _add_log()
    _add_blocks()
    _add_revisions_of_units()


def _add_revisions_of_units() -> None:
    op.add_column("stream_lab_results", sa.Column("batch", sa.Text()))
    op.add_column("units", sa.Column("fed_until", sa.BigInteger()))
    op.add_column("unit_reports", sa.Column("is_from_stream", sa.Boolean()))
    op.add_column("unit_reports", sa.Column("replaces", sa.JSON()))


def _of_stream(primary_key: bool = True) -> sa.Column[int]:
    key = sa.ForeignKey("streams.id")
    return sa.Column("stream", sa.BigInteger(), key, primary_key=primary_key, nullable=False)


def _add_log() -> None:
    for column in (
        sa.Column("revision_days", sa.Double(), nullable=False, server_default="35"),
        sa.Column("head", sa.LargeBinary()),
        sa.Column("revise_from", sa.BigInteger()),
        sa.Column("revise_at", sa.DateTime()),
        sa.Column("rewinds", sa.Integer(), nullable=False, server_default="0"),
        sa.Column("rewound_to", sa.BigInteger()),
    ):
        op.add_column("streams", column)
    op.add_column("stream_lab_results", sa.Column("place", sa.BigInteger()))
    for table, name in ("stream_lab_results", "is_set_aside"), ("alarms", "is_found_late"):
        op.add_column(
            table, sa.Column(name, sa.Boolean(), nullable=False, server_default=sa.false())
        )
    op.create_table(
        "stream_log",
        _of_stream(),
        sa.Column("number", sa.BigInteger(), primary_key=True, autoincrement=False),
        sa.Column("first_place", sa.BigInteger(), nullable=False),
        sa.Column("last_place", sa.BigInteger(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
    )
    op.create_index("stream_log_by_place", "stream_log", ["stream", "last_place"])
    op.create_table(
        "stream_checkpoints",
        _of_stream(),
        sa.Column("id", sa.BigInteger(), primary_key=True, autoincrement=False),
        sa.Column("place", sa.BigInteger()),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("steps", sa.BigInteger(), nullable=False),
        sa.Column("received_at", sa.DateTime(), nullable=False),
        sa.Column("start", sa.JSON()),
        sa.Column("state", sa.LargeBinary()),
        sa.Column("bias_history", sa.LargeBinary()),
    )
    op.execute(
        "INSERT INTO stream_checkpoints (stream, id, number, steps, received_at, state, "
        "bias_history) SELECT id, 0, 0, steps, coalesce(last_received_at, created_at), state, "
        "content FROM streams LEFT JOIN stream_lessons ON stream = id WHERE state IS NOT NULL"
    )
    op.drop_table("stream_lessons")
    op.execute("ALTER TABLE streams DROP COLUMN state")


def _add_blocks() -> None:
    """The stored steps stay where they are, and the service packs them as it runs."""
    op.add_column(
        "stream_steps", sa.Column("kind", sa.Text(), nullable=False, server_default="answered")
    )
    op.create_table(
        "stream_blocks",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        _of_stream(primary_key=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("first", sa.BigInteger(), nullable=False),
        sa.Column("last", sa.BigInteger(), nullable=False),
        sa.Column("steps", sa.Integer(), nullable=False),
        sa.Column("received_at", sa.DateTime(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
    )
    op.create_index("stream_blocks_by_first", "stream_blocks", ["stream", "first"])
    op.create_index("stream_blocks_by_last", "stream_blocks", ["stream", "last"])
    op.create_table(
        "stream_records",
        _of_stream(),
        sa.Column("time", sa.BigInteger(), primary_key=True, autoincrement=False),
        sa.Column("fingerprint", sa.Text(), nullable=False),
        sa.Column("record", sa.LargeBinary(), nullable=False),
    )
    if op.get_bind().dialect.name == "postgresql":  # it would try to compress them again
        op.execute("ALTER TABLE stream_blocks ALTER content SET STORAGE EXTERNAL")
        for column in "state", "bias_history":
            op.execute(f"ALTER TABLE stream_checkpoints ALTER {column} SET STORAGE EXTERNAL")


def _add_causes() -> None:
    op.add_column("alarms", sa.Column("signature", sa.JSON()))
    op.create_table(
        "alarm_causes",
        sa.Column("alarm_id", sa.Text(), primary_key=True),
        sa.Column("model", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("stream", sa.Text()),
        sa.Column("unit_id", sa.Text()),
        sa.Column("columns", sa.JSON(), nullable=False),
        sa.Column("started_at", sa.DateTime(), nullable=False),
        sa.Column("since", sa.DateTime(), nullable=False),
        sa.Column("signature", sa.JSON(), nullable=False),
        sa.Column("cause", sa.Text(), nullable=False),
        sa.Column("remedy", sa.Text()),
        sa.Column("recorded_at", sa.DateTime(), nullable=False),
        sa.Column("recorded_by", sa.Text(), nullable=False),
    )
    op.create_index("alarm_causes_of_model", "alarm_causes", ["model", "kind"])


def _add_uptime() -> None:
    periods = op.create_table(
        "uptime_periods",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("started_at", sa.DateTime(), nullable=False),
        sa.Column("ended_at", sa.DateTime(), nullable=False),
    )
    # The clock may be wrong at this very start, so the last write stands for the uptime so far.
    times = []
    for table, name in _STAMPS.items():
        column = sa.table(table, sa.column(name, sa.DateTime())).c[name]
        if time := op.get_bind().scalar(sa.select(sa.func.max(column))):
            times.append(time)
    if times:
        op.bulk_insert(periods, [{"started_at": max(times), "ended_at": max(times)}])


def _joined(bias: bytes | None, monitors: bytes | None) -> bytes:
    """Both as one state of format 3. Each is a header, a line of JSON, and the arrays' cells."""
    _, of_bias, bias_cells = (bias or b'\n{"feedbacks": []}\n').split(b"\n", 2)
    _, of_monitors, monitor_cells = (monitors or b"\nnull\n").split(b"\n", 2)
    memory = {"model": "", "history": [], "flows": [], "waiting": [], "past": []}
    memory |= json.loads(of_bias) | {"vigil": json.loads(of_monitors)}
    state = json.dumps({"grid": None, "pacing": {"gaps": []}, "memory": memory}).encode()
    return b"\n".join([b"STAGEWISE STATE 3", state, bias_cells + monitor_cells])
