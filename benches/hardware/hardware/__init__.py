"""Benchmarks ferrot, other optimal transport libraries and the card's peak rates on a real GPU, in eight minutes."""
