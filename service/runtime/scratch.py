"""Room on disk for files on their way in or out."""

import shutil
import tempfile
import time
from pathlib import Path

from service.runtime.settings import Settings


def new_folder(settings: Settings) -> Path:
    root = settings.data_dir.resolve() / "scratch"
    root.mkdir(parents=True, exist_ok=True)
    return Path(tempfile.mkdtemp(dir=root))


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def sweep(settings: Settings, older_than_seconds: float) -> None:
    """Removes what a killed process left behind."""
    for folder in (settings.data_dir / "scratch").glob("tmp*"):
        if folder.stat().st_mtime < time.time() - older_than_seconds:
            remove(folder)
