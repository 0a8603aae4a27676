"""Writes the two specs beside this file. A test fails when they are stale."""

from pathlib import Path

from service.app import ROUTES
from service.web.openapi import write_specs

write_specs(ROUTES, Path(__file__).parent)
