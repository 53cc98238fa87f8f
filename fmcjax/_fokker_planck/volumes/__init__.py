"""Finite volumes on a graded mesh, solved implicitly: the scheme for lines, walls, roots and stiff drifts."""
