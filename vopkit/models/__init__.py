"""Pretrained networks: the registry of their weights, and a package for each."""
