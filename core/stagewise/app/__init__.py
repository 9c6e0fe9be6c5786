"""The command line: Hydra, single runs and sweeps."""
