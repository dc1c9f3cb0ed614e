"""The real, nonlinear homodyne loop."""
