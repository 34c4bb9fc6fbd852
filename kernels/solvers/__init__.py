"""One program type, and three back ends for it."""
