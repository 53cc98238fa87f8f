"""The drawing behind `fmcjax.plot`."""
