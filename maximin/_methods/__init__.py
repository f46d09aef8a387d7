"""The estimators that are built on the exact solver."""
