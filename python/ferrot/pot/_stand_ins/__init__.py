"""The few helpers of POT that other packages build on, for a process that has no POT.

Each module has the name of POT's.
"""
