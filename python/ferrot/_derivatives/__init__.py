"""Derivatives of any order of an entropic solution's value and plan, by implicit differentiation in PyTorch.

A solution is a stationary point of its dual objective. `implicit.py` differentiates a stationary point, `dual.py`
defines the objective, and `kernels.py` computes its sums over all pairs, in linear memory for point clouds. Every
tensor in this package is float64 on the CPU.
"""
