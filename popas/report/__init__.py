"""Plots of a history, and a page that holds them all. Drawing needs Matplotlib (the `plot` extra)."""

from popas.report.page import write_html
from popas.report.search import plot_failures, plot_progress, plot_runs, plot_workers
from popas.report.slices import plot_slices
from popas.report.solution import plot_minima, plot_pareto, plot_residuals

__all__ = [
    "plot_failures",
    "plot_minima",
    "plot_pareto",
    "plot_progress",
    "plot_residuals",
    "plot_runs",
    "plot_slices",
    "plot_workers",
    "write_html",
]
