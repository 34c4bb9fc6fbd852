"""Moment ambiguity: the set, its worst mean, its upper bounds, and the semidefinite master."""
