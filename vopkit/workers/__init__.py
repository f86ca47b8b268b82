"""The Celery workers that index videos and run jobs. The API uses only `broker`, to queue their tasks."""
