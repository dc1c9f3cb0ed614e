"""Figures. They draw what the analysis computes."""
