"""Seven models, each fitted by torchddc and by a short JAX script that is written for it alone.

Each module has ``AGENTS``, the size of its sample; ``simulate(agents)``, which gives a data frame;
and ``by_torchddc(frame)`` and ``by_jax(frame)``. These go from that frame and one start to the
estimates [K] and their standard errors [K]. ``experiments.against_jax`` times them.
"""
