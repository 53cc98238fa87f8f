"""The least action to a set, or by a deadline, for any dependence on time. It is collocation with a free end.

`departure` follows the motion without noise, and `aims` finds where and when its Gaussian cloud first touches the
`target`. `timing` solves for one time of arrival and then moves that, `walls` reflect, and `search` keeps the least.
"""
