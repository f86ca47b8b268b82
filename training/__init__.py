"""Scripts that make the weights which vopkit bundles."""
