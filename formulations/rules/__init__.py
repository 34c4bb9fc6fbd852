"""Decision rules: recourse that is linear in what has been seen, and a bound on what that costs."""
