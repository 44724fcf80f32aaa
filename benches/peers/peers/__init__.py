"""Times ferrot and other optimal transport libraries to one independently recomputed residual."""
