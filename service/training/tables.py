import sqlalchemy as sa

from service.runtime.database import Instant, metadata

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("dataset_id", sa.Text, nullable=False),
    sa.Column("status", sa.Text, nullable=False),
    sa.Column("progress", sa.Double, nullable=False),
    sa.Column("version", sa.Integer),
    sa.Column("error", sa.Text),
    sa.Column("error_code", sa.Text),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("lease", sa.Text),  # whoever knows it may finish the job
    sa.Column("heartbeats", sa.Integer, nullable=False),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("request_hash", sa.Text, nullable=False),
    sa.Column("created_at", Instant, nullable=False),
    sa.Column("created_by", sa.Text, nullable=False),
    sa.Column("finished_at", Instant),
    sa.Column("description", sa.Text, nullable=False),
    sa.Column("spec", sa.JSON, nullable=False),
    sa.Index("jobs_by_status", "status", "created_at"),
    sa.Index("jobs_by_idempotency_key", "model", "idempotency_key", unique=True),
)
