"""Turns every error into a problem document (RFC 9457)."""

import logging
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field
from sqlalchemy.exc import SQLAlchemyError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from vopkit.app.root_path import public_path
from vopkit.app.uploads.probing import ProbeStartError
from vopkit.errors import InputError, ModelError, VopkitError, shortened
from vopkit.runtime.transient_errors import OUTAGES, is_full_disk
from vopkit.store.records import ConflictError, NotFoundError, QueueFullError
from vopkit.store.storage.failures import StorageError

MEDIA_TYPE = "application/problem+json"
_STATUS_OF = {
    NotFoundError: 404,
    ConflictError: 409,
    QueueFullError: 429,
    ModelError: 503,
    ProbeStartError: 503,
    StorageError: 503,
    InputError: 422,
    VopkitError: 500,
}
_LONGEST_DETAIL = 1000
_RETRY_SECONDS = {429: 10, 503: 5}

log = logging.getLogger(__name__)


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="The cause, in one sentence.")


def answer_errors_with_problems(app: FastAPI) -> None:
    for kind in (VopkitError, HTTPException, RequestValidationError, ClientDisconnect, *OUTAGES):
        app.add_exception_handler(kind, _answer)
    # Starlette treats this handler differently: it raises the error again after the answer, for the server to log.
    app.add_exception_handler(Exception, _answer)


async def _answer(request: Request, error: Exception) -> JSONResponse:
    """Map an error to its response. This is a coroutine so that it need not wait for a free thread."""
    path = request.scope["path"]
    if isinstance(error, OUTAGES):
        log.error("%s %r failed", request.method, path[:200], exc_info=error)
        if is_full_disk(error):
            return problem_response(507, "the server's disk is full")
    match error:
        case VopkitError():
            return problem_response(
                next(code for kind, code in _STATUS_OF.items() if isinstance(error, kind)), str(error)
            )
        case HTTPException(status_code=404):
            return problem_response(404, f"there is nothing at {path[:200]}; {public_path('/docs')} lists the routes")
        case HTTPException(status_code=405):
            return problem_response(405, f"{path[:200]} does not take {request.method}", error.headers)
        case HTTPException():
            return problem_response(error.status_code, error.detail, error.headers)
        case RequestValidationError():
            mistake = error.errors()[0]
            return problem_response(
                422, f"the parameter {mistake['loc'][-1]!r} cannot be used: {mistake['msg'].lower()}"
            )
        case ClientDisconnect():
            return problem_response(400, "the request broke off before its end")
        case SQLAlchemyError():
            return problem_response(503, "the database cannot be used at the moment")
    return problem_response(
        500, f"an internal error ({type(error).__name__}) occurred; the server's log has the details"
    )


def problem_response(status: int, detail: str, headers: Mapping[str, str] | None = None) -> JSONResponse:
    # A detail may quote the user, whose text may hold halves of surrogate pairs.
    detail = shortened(detail, _LONGEST_DETAIL).encode(errors="replace").decode()
    problem = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail)
    retry = {"Retry-After": str(_RETRY_SECONDS[status])} if status in _RETRY_SECONDS else {}
    return JSONResponse(problem.model_dump(), status, {**retry, **(headers or {})}, MEDIA_TYPE)
