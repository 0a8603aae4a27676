"""Static pages. They hold no data, and so need no key."""

from importlib.resources import files
from pathlib import Path

from fastapi.responses import FileResponse
from starlette.exceptions import HTTPException

from service.web.routing import router

pages = router("console", None)

_OWN = Path(__file__).parent / "static"
_SWAGGER = Path(str(files("fastapi_swagger") / "resources"))
_FILES = {path.name: path for path in (*_OWN.iterdir(), *_SWAGGER.glob("swagger-ui*"))}
# Stated here, since Windows takes these from a registry that other programs have written to.
_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; "
    "style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'self'; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


@pages.get("/", include_in_schema=False)
async def get_console() -> FileResponse:
    return await get_static_file("index.html")


@pages.get("/docs", include_in_schema=False)
async def get_docs() -> FileResponse:
    return await get_static_file("docs.html")


@pages.get("/static/{name}", include_in_schema=False)
async def get_static_file(name: str) -> FileResponse:
    if name not in _FILES:
        raise HTTPException(404)
    return FileResponse(_FILES[name], media_type=_TYPES[_FILES[name].suffix], headers=_HEADERS)
