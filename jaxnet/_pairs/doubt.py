import jax.numpy as jnp


def doubts(law, moves, system, members):
    return jnp.zeros((len(members), 1))


def warn_of(*a):
    pass
