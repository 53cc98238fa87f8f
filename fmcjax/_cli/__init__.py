"""The `fmcjax` command, and what only it uses."""
