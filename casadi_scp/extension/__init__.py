"""The compiled extension: the runtime, the interpreter of stages and the symbolic factorisation."""
