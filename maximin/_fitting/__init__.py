"""Options, one fit, cross-validation and paths."""
