"""Derivatives of any order, of all that follows from an entropic solution, in PyTorch's graph.

A solution is a stationary point of its dual objective. `implicit.py` differentiates such a point, `dual.py` is that
objective, and `kernels.py` has its sums over the pairs, which take linear memory. Every tensor here is in float64 on
the CPU.
"""
