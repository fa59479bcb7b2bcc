"""Measurements of popas beside its peers. See docs/benchmarks.md."""
