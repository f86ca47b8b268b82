"""Probes for whatever watches over the service."""

import logging

from fastapi import APIRouter, HTTPException

from vopkit.app.context import Service
from vopkit.runtime.logs import first_line
from vopkit.runtime.transient_errors import setback
from vopkit.store.models import JobRecord

router = APIRouter(tags=["health"])
log = logging.getLogger(__name__)


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def check_health() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz")
def check_readiness(service: Service) -> dict[str, str]:
    """The database, the broker and the storage answer; otherwise 503."""
    checks = {
        "database": service.store.check_database,
        "broker": lambda: service.broker.backlog(JobRecord),
        "storage": service.store.check_storage,
    }
    for name, check in checks.items():
        try:
            check()
        except Exception as error:
            log.warning("the %s is not ready: %s", name, first_line(error))
            raise HTTPException(503, setback(error) or f"the {name} cannot be used at the moment") from None
    return {"status": "ok"}
