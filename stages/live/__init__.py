"""Causal separation of a meeting: dereverberation, tracking, masks and beams, block by block."""
