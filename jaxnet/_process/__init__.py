"""The one description of the traffic. `describe` builds it, and the engines read nothing else.

`describe` turns a network and a model or motor into a `Batch` of processes, and makes every shared check. An
engine says which of a subclass's own members it honours, and `describe` refuses the others by name. `Units`
are applied outside compiled code, so a motor shares a model's programs.

For mixed traffic, `traffic.py` describes each motor alone on one bare lane, reversed if it walks toward the
minus end. `mixed.py` takes each one's rows, adds those of pauses and side steps, mirrors and decorates them,
and numbers their states into one table. So the kernel has no code for kinds, directions, pauses, switching or
profiles. It knows only geometry and accounts: lanes, unequal footprints, several pools, a dodge's look at two
places, and stays by state.
"""
