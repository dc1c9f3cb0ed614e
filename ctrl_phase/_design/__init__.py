"""Designs: from a model to a filter or a smoother."""
