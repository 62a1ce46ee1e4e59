"""The plots. Each draws on ``ax``, or on a new pyplot figure, and returns the axes."""

from isdg_opt.report.interval_plot import plot_intervals
from isdg_opt.report.recording_plots import plot_gain_fit, plot_trajectories
from isdg_opt.report.set_plot import plot_solution_set

__all__ = ["plot_gain_fit", "plot_intervals", "plot_solution_set", "plot_trajectories"]
