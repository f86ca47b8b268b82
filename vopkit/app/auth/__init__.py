"""Authentication: API keys, session cookies, and the middleware that finds the owner of each request."""
