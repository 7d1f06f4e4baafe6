"""All that speaks to GROMACS: its programs, its input files, and one run of MD."""
