"""Schedulers and launchers: the allocation, the placement of programs in it, and job scripts."""
