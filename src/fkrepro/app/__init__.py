"""What stands between a command line and an experiment: configs, Hydra and messages."""
