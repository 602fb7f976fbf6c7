"""The ways from an instance to an outcome: a method, and a subsolver for its subproblems."""
