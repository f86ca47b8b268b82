"""The implementations of the `Tracker` protocol, a package for each."""
