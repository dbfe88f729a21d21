"""One hazard at a time: sampling it, tabulating it, and integrating it by Gauss quadrature."""
