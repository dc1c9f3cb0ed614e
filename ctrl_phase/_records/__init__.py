"""Sampled records: reading them, fitting a model, and estimating the phase."""
