"""A client of the public HTTP API, which `vopkit submit` uses. It prints nothing, and imports no server code."""
