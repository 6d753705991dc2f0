"""The public functions, one to a module. Each checks its options, opens its source, stages output and calls down.

The command line makes its flags from their signatures. So those that are commands import the layers below inside the
function, and `--help` loads neither numpy nor numba.
"""
