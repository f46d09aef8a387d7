"""A predictor matrix, dense or sparse."""
