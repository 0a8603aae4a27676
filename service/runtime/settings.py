"""Every setting, read from STAGEWISE_* environment variables."""

from pathlib import Path
from typing import Literal

from pydantic import DirectoryPath, Field, FilePath, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

MEGABYTE = 2**20
_PORT = 8000


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="STAGEWISE_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    host: str = "127.0.0.1"
    port: int = Field(_PORT, ge=1, le=65535)
    workers: int = Field(1, ge=1)
    data_dir: Path = Path("stagewise-data")
    database_url: SecretStr | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    api_key: SecretStr | None = Field(None, min_length=16)
    allow_keyless: bool = False
    tls_certificate: FilePath | None = None
    tls_key: FilePath | None = None

    job_slots: int = Field(1, ge=0)
    job_threads: int | None = Field(None, ge=1)
    job_timeout_seconds: float = Field(3600, gt=0)
    job_memory_mb: int = Field(16_384, ge=1)
    job_attempts: int = Field(3, ge=1)
    job_lease_seconds: float = Field(10, ge=2)
    dask_scheduler: str | None = None

    run_connections: bool = True
    connection_lease_seconds: float = Field(10, ge=2)
    secrets_dir: DirectoryPath | None = None
    allow_write_back: bool = False

    model_cache_size: int = Field(100, ge=1)
    unit_retention_days: float = Field(730, gt=0, le=36_500)
    stream_retention_days: float = Field(90, gt=0, le=36_500)
    stream_history_days: float = Field(3650, ge=0, le=36_500)
    stream_history_interval_seconds: float | None = Field(None, ge=0, le=86_400)
    alarm_retention_days: float = Field(730, gt=0, le=36_500)

    max_upload_mb: int = Field(4096, ge=1)
    max_unpacked_mb: int = Field(8192, ge=1)
    max_request_mb: int = Field(64, ge=1)
    max_rows: int = Field(10_000_000, ge=1)
    max_columns: int = Field(20_000, ge=1)
    max_cells: int = Field(500_000_000, ge=1)
    max_blocks: int = Field(100, ge=1)
    max_batch: int = Field(10_000, ge=1)

    @field_validator("port", mode="before")
    @classmethod
    def _not_a_link(cls, port: object) -> object:
        """Kubernetes and Docker's links set STAGEWISE_PORT=tcp://… for a service of our name."""
        return _PORT if str(port).startswith("tcp://") else port

    @property
    def url(self) -> str:
        """The address at which this machine reaches the server."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        scheme = "https" if self.tls_certificate else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"
