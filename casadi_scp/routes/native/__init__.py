"""The binding of the C runtime, and the tables that describe a problem to it."""
