"""A client of the public HTTP API, behind `vopkit submit` and `vopkit.Client`. It imports no server code."""
