"""Games in which each player feeds back only its own outputs, as on a network: u_i = −F_i C_i x."""
