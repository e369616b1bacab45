"""From what a user hands over to the `Problem` that a solver works on."""
