"""MX graphs, read node by node: their degree, the cost of expanding them, and their matrices."""
