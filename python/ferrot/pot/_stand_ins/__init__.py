"""Replacements for the few POT helpers that other packages build on, used only when POT is not installed.

Each module here has the name of the POT module that it replaces.
"""
