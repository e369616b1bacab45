"""The priors of fields, and of a solver's constants."""
