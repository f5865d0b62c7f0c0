"""Nash solvers: start, iterate, rescue, certify, differentiate."""
