"""What a user looks at: plots, tables, and the HTML page."""

from .diagnostic_plots import (
    plot_basin_runs,
    plot_convergence,
    plot_innovation_correlation,
    plot_innovation_distribution,
    plot_msd,
    plot_outcomes,
    plot_passage_times,
    plot_ranking,
    plot_recovered_noise,
    plot_scan,
    plot_vacf,
    plot_velocity_autocorrelation,
)
from .output import write_report
from .plots import (
    plot_diffusion,
    plot_free_energy,
    plot_friction,
    plot_kernel,
    plot_kernel_integral,
    plot_mass,
    plot_path_times,
    plot_shots,
    plot_spectrum,
    plot_timescales,
)
from .study import Study

__all__ = [
    "Study",
    "plot_basin_runs",
    "plot_convergence",
    "plot_diffusion",
    "plot_free_energy",
    "plot_friction",
    "plot_innovation_correlation",
    "plot_innovation_distribution",
    "plot_kernel",
    "plot_kernel_integral",
    "plot_mass",
    "plot_msd",
    "plot_outcomes",
    "plot_passage_times",
    "plot_path_times",
    "plot_ranking",
    "plot_recovered_noise",
    "plot_scan",
    "plot_shots",
    "plot_spectrum",
    "plot_timescales",
    "plot_vacf",
    "plot_velocity_autocorrelation",
    "write_report",
]
