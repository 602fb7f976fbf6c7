"""Sparse matrix inequalities, rewritten as small ones on the cliques of their pattern. See docs/sparse.md."""
