"""What is not physics: checks of arguments, precision, types and Ctrl-C."""
