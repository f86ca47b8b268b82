"""Every error leaves as a problem document (RFC 9457)."""

import errno
import logging
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field
from sqlalchemy.exc import OperationalError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from vopkit.errors import InputError, ModelError, VopkitError
from vopkit.store.records import ConflictError, NotFoundError

MEDIA_TYPE = "application/problem+json"
_STATUS_OF = {NotFoundError: 404, ConflictError: 409, ModelError: 503, InputError: 422, VopkitError: 500}

log = logging.getLogger(__name__)


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="The cause, in one sentence.")


def answer_errors_with_problems(app: FastAPI) -> None:
    for kind in (VopkitError, HTTPException, RequestValidationError, ClientDisconnect, OperationalError, OSError):
        app.add_exception_handler(kind, _answer)
    # Starlette treats this one apart: it raises the error again after the answer, for the server to log.
    app.add_exception_handler(Exception, _answer)


def _answer(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, OperationalError | OSError):
        log.error("%s %r failed", request.method, request.url.path, exc_info=error)
    match error:
        case VopkitError():
            return _problem(next(code for kind, code in _STATUS_OF.items() if isinstance(error, kind)), str(error))
        case HTTPException(status_code=404):
            return _problem(404, f"there is nothing at {request.url.path}; /docs lists the routes")
        case HTTPException(status_code=405):
            return _problem(405, f"{request.url.path} does not take {request.method}", error.headers)
        case HTTPException():
            return _problem(error.status_code, error.detail, error.headers)
        case RequestValidationError():
            mistake = error.errors()[0]
            return _problem(422, f"the parameter {mistake['loc'][-1]!r} cannot be used: {mistake['msg'].lower()}")
        case ClientDisconnect():
            return _problem(400, "the request broke off before its end")
        case OperationalError():
            return _problem(503, "the database cannot be used at the moment")
        case OSError(errno=errno.ENOSPC | errno.EDQUOT):
            return _problem(507, "the server's disk is full")
    return _problem(500, f"an internal error ({type(error).__name__}) occurred; the server's log has the details")


def _problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> JSONResponse:
    # A detail may quote the user, whose text may hold halves of surrogate pairs.
    detail = detail.encode(errors="replace").decode()
    problem = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail)
    return JSONResponse(problem.model_dump(), status, headers, MEDIA_TYPE)
