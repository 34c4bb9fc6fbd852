"""The one loop: a master problem that takes cuts from an adversary, inside one search tree."""
