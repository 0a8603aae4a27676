"""Writes the two specs beside this file. A test fails when they are stale."""

from pathlib import Path

from service.app import openapi_spec
from service.web.openapi import write_specs

write_specs(openapi_spec(), Path(__file__).parent)
