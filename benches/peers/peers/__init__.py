"""Times how long ferrot and other optimal transport libraries take to reach one residual, recomputed independently."""
