"""The Celery app, its tasks and job leases."""
