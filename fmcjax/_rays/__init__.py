"""The Hamiltonian (WKB) theory on a plane: the density and the rate, from a front of rays."""
