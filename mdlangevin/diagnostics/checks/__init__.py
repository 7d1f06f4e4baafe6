"""The checks of a model against its runs. Each gives findings, from which `diagnose` makes the verdicts."""
