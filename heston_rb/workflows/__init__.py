"""Jobs that span the offline and online phases: building and validating a model."""
