"""MX graphs, read node by node: their degree, their work, the cost of expanding them, and their matrices."""
