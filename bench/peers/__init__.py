"""Other ways to get the same answers, each written as well as we know how."""
