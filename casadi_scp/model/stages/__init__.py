"""Finds what a model repeats, so that each distinct stage is differentiated once and its copies run together."""
