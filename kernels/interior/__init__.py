"""An interior-point method for the extensive form of a two-stage LP."""
