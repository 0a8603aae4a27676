"""What streams and units share when they explain the predictions that they gave."""

from service.registry.catalog import Loaded
from service.runtime.errors import InvalidError


def require_one_predictor(loaded: Loaded) -> None:
    """Otherwise the difference between the version's two models would pass for its bias update."""
    if not loaded.hosted.has_one_predictor:
        detail = (
            f"Version {loaded.version} of {loaded.name!r} was trained by a release that could not "
            "explain the predictions of `series`. Train it again."
        )
        raise InvalidError("version_too_old", detail)
