"""Measures how much of a solve is offloaded to the GPU, and how its shaders compile, using only Mesa's drivers."""
