"""The parts of `protocols/opcua.py`. They need the extra `opcua`."""
