"""Measures ferrot, its peers and the card itself on a hardware GPU, within eight minutes."""
