"""The processes that index videos and run jobs, and the broker that calls them."""
