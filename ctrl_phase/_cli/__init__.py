"""The command line: a thin layer that prints what the library returns."""
