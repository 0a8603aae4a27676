"""Programs that stand between the service and its callers or its database."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from tests.data import program
from tests.service.harness import free_port, wait_for_port


@contextmanager
def _listening(port, command, settings, user=None):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        Path(folder, "settings").write_text(settings)
        process = subprocess.Popen(command, cwd=folder, user=user)
        try:
            wait_for_port(port, process)
            yield
        finally:
            process.kill()
            process.wait()


@contextmanager
def nginx(upstream, prefix="/"):
    """With nothing but `proxy_pass`. Gives its port."""
    port, kinds = free_port(), ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    settings = f"""
        daemon off; master_process off; pid pid; events {{}}
        http {{
            access_log off; {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            server {{
                listen 127.0.0.1:{port};
                location {prefix} {{ proxy_pass http://127.0.0.1:{upstream}/; }}
            }}
        }}"""
    with _listening(
        port, [program("nginx"), "-p", ".", "-e", "stderr", "-c", "settings"], settings
    ):
        yield port


@contextmanager
def pgbouncer(database_url):
    """In transaction mode, with its connections taking turns. Gives its URL."""
    port, url = free_port(), sa.make_url(database_url)
    settings = [
        "[databases]",
        f"* = host={url.host} port={url.port} user={url.username}",
        "[pgbouncer]",
        f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any",
        "pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n",
    ]
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    with _listening(port, [program("pgbouncer"), "-q", "settings"], "\n".join(settings), user):
        yield url.set(port=port).render_as_string()
