"""Create the tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    _create_leased_table(
        "videos",
        sa.Column("name", sa.String(255)),
        sa.Column("source", sa.JSON, nullable=False),
    )
    _create_leased_table(
        "jobs",
        sa.Column("video_id", sa.String(32), sa.ForeignKey("videos.id", name="fk_jobs_video_id", ondelete="SET NULL")),
        sa.Column("parent_id", sa.String(32), sa.ForeignKey("jobs.id", name="fk_jobs_parent_id", ondelete="SET NULL")),
        sa.Column("spec", sa.Text, nullable=False),
        sa.Column("question", sa.JSON),
        sa.Column("answered", sa.JSON, nullable=False),
        sa.Column("course", sa.JSON),
        sa.Column("latest_frame", sa.Integer),
    )
    op.create_index("ix_jobs_video_id", "jobs", ["video_id"])
    op.create_index("ix_jobs_parent_id", "jobs", ["parent_id"])
    op.create_table(
        "live_planes",
        sa.Column("job_id", sa.String(32), nullable=False),
        sa.Column("lease_number", sa.Integer, nullable=False),
        sa.Column("frame", sa.Integer, nullable=False),
        sa.Column("notes", sa.Text, nullable=False),
        sa.Column("png", sa.LargeBinary, nullable=False),
        sa.PrimaryKeyConstraint("job_id", "lease_number", "frame", name="pk_live_planes"),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name="fk_live_planes_job_id", ondelete="CASCADE"),
    )
    op.create_table(
        "uploads",
        sa.Column("id", sa.String(32), nullable=False),
        sa.Column("owner", sa.String(255), nullable=False),
        sa.Column("name", sa.String(255)),
        sa.Column("metadata_header", sa.Text),
        sa.Column("length", sa.BigInteger, nullable=False),
        sa.Column("received", sa.BigInteger, nullable=False),
        sa.Column("parts", sa.JSON, nullable=False),
        sa.Column("changed_at", sa.Double, nullable=False),
        sa.Column("video_id", sa.String(32)),
        sa.PrimaryKeyConstraint("id", name="pk_uploads"),
    )
    op.create_index("ix_uploads_owner", "uploads", ["owner"])
    op.create_table(
        "leftovers",
        sa.Column("folder", sa.String(255), nullable=False),
        sa.Column("due", sa.Double, nullable=False),
        sa.PrimaryKeyConstraint("folder", name="pk_leftovers"),
    )
    op.create_table(
        "tallies",
        sa.Column("owner", sa.String(255), nullable=False),
        sa.Column("kind", sa.String(16), nullable=False),
        sa.Column("outcome", sa.String(16), nullable=False),
        sa.Column("attempts", sa.BigInteger, nullable=False),
        sa.Column("seconds", sa.Double, nullable=False),
        sa.PrimaryKeyConstraint("owner", "kind", "outcome", name="pk_tallies"),
    )
    op.create_table(
        "secrets",
        sa.Column("name", sa.String(64), nullable=False),
        sa.Column("value", sa.String(255), nullable=False),
        sa.PrimaryKeyConstraint("name", name="pk_secrets"),
    )


def _create_leased_table(name: str, *columns: sa.Column) -> None:
    op.create_table(
        name,
        sa.Column("id", sa.String(32), nullable=False),
        sa.Column("owner", sa.String(255), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("started_at", sa.DateTime(timezone=True)),
        sa.Column("changed_at", sa.Double, nullable=False),
        sa.Column("request_key", sa.String(255)),
        sa.Column("request_digest", sa.String(64)),
        sa.Column("state", sa.String(16), nullable=False),
        sa.Column("stage", sa.String(64)),
        sa.Column("progress", sa.Double, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("lease_number", sa.Integer, nullable=False),
        sa.Column("lease_expires", sa.Double),
        sa.Column("crashes", sa.Integer, nullable=False),
        sa.Column("kept_lease", sa.Integer),
        sa.Column("untidy", sa.Boolean, nullable=False),
        *columns,
        sa.PrimaryKeyConstraint("id", name=f"pk_{name}"),
    )
    op.create_index(f"ix_{name}_owner", name, ["owner"])
    op.create_index(f"ix_{name}_request_key", name, ["owner", "request_key"], unique=True)
    op.create_index(f"ix_{name}_untidy", name, ["untidy"])
    op.create_index(f"ix_{name}_state", name, ["state"])
