"""Arrays in, arrays out: the Numba loops and the solver back ends."""
