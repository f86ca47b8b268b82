"""The routes of the API, with a module for each group. A route translates a request, calls, and returns."""
