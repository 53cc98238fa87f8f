"""What is not physics: checks of arguments, precision, tracing, types, text, progress and Ctrl-C."""
