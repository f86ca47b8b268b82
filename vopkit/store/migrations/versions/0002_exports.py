"""Add what exports and the list of jobs need."""

import json
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("jobs", sa.Column("is_export", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("jobs", sa.Column("edits", sa.JSON))
    op.add_column("jobs", sa.Column("overview", sa.JSON))

    jobs = sa.table("jobs", sa.column("id", sa.String), sa.column("spec", sa.Text), sa.column("overview", sa.JSON))
    connection = op.get_bind()
    for job_id in connection.scalars(sa.select(jobs.c.id)).all():  # one at a time, since a specification may be large
        spec = json.loads(connection.scalars(sa.select(jobs.c.spec).where(jobs.c.id == job_id)).one())
        connection.execute(jobs.update().where(jobs.c.id == job_id).values(overview=_overview(spec)))


def _overview(spec: dict[str, Any]) -> dict[str, Any]:
    objects = spec.get("objects") or spec.get("corrections") or []
    frames = [prompt.get("frame", 0) for item in objects[:1] for prompt in item["prompts"]]
    return {
        "objects": [{key: item.get(key) for key in ("id", "label", "colour")} for item in objects],
        "poster_frame": min(frames, default=spec.get("start", 0)),
    }
