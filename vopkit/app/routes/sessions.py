"""The routes under /v1/session, with which the studio signs in and out."""

import re

from fastapi import APIRouter, Request, Response

from vopkit.app.auth.access import COOKIE, bearer_key, unauthorised
from vopkit.app.auth.keys import COOKIE_SECONDS
from vopkit.app.context import Context, Service
from vopkit.app.root_path import public_path
from vopkit.app.schemas import Session

router = APIRouter(prefix="/v1/session", tags=["access"])


@router.get("")
async def read_session(service: Service) -> Session:
    """Names the owner of the key or cookie. The studio asks as it opens, so this also warms up the previews."""
    service.segmenter.warm_up()
    return _session(service)


@router.post("")
async def sign_in(request: Request, response: Response, service: Service) -> Session:
    """Exchanges the request's key for a cookie, which is valid for 30 days or until the key is removed."""
    if service.keys is not None:
        key = bearer_key(request.headers)
        if key is None:  # otherwise a cookie could be renewed for ever
            raise unauthorised("signing in needs the API key itself, as the header 'Authorization: Bearer KEY'")
        _set_cookie(request, response, service.keys.cookie_for(key), COOKIE_SECONDS)
    return _session(service)


@router.delete("", status_code=204)
async def sign_out(request: Request, response: Response) -> None:
    """Tells the browser to drop the cookie."""
    _set_cookie(request, response, "", 0)


def _session(service: Context) -> Session:
    return Session(owner=service.owner, key_required=service.keys is not None)


def _set_cookie(request: Request, response: Response, value: str, seconds: int) -> None:
    path, secure = public_path("") or "/", _came_by_https(request)
    response.set_cookie(COOKIE, value, max_age=seconds, path=path, secure=secure, httponly=True, samesite="strict")


def _came_by_https(request: Request) -> bool:
    """Return whether the user came by https. One who lies harms only themselves, so any proxy is believed."""
    schemes = [request.scope["scheme"], *(request.headers.get(name, "") for name in ("x-forwarded-proto", "origin"))]
    schemes += re.findall(r'proto="?(\w+)', request.headers.get("forwarded", "").lower())
    return any(scheme.lower().startswith("https") for scheme in schemes)
