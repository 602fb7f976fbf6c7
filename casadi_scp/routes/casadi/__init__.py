"""Algorithms 1 and 2 in Python, over Callbacks, IPOPT and the rootfinder."""
