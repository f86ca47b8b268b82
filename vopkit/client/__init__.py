"""The work of `vopkit submit`: a client of the public HTTP API."""
