"""The parts of `fmcjax.control`."""
