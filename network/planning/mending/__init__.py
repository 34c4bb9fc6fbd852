"""Check a plan against the real feeder and data, and mend the model until the two agree."""
