"""The Hamiltonian (WKB) theory: rays, optimal paths and rates."""
