import argparse
import importlib
import os
import platform
from pathlib import Path

import psutil

NAMES = [
    "serving",
    "scoring",
    "training",
    "nonlinear",
    "growth",
    "reading",
    "streams",
    "replay",
    "storage",
    "writers",
    "scale_out",
    "connections",
    "console",
    "flags",
    "accuracy",
    "plants",
    "soft_sensors",
    "thinning",
    "alarms",
    "causes",
    "residuals",
    "modes",
    "batches",
    "batch_limits",
]


def processor() -> str:
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)}; by default all")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    memory = psutil.virtual_memory().total / 2**30
    cores = os.cpu_count()
    print(f"{processor()}, {cores} cores, {memory:.0f} GiB, Python {platform.python_version()}")
    for name in names:
        importlib.import_module(f"benchmarks.{name}").run()


if __name__ == "__main__":
    main()
