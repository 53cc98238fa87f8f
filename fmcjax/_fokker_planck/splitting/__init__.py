"""Split steps that follow the flow: the scheme for motion that turns many times, or that the noise barely spreads."""
