"""The FastAPI application. `main.create_app` puts it together, and `routes` is the place to start reading."""
