"""The solver that `fit` trains: its coordinates, its metric, its safeguard and its rounds."""
