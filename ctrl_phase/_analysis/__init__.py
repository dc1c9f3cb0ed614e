"""What error an estimator makes on a model."""
