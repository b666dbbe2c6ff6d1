"""The offline phase for Heston models: config, jobs, checkpoints and validation."""
