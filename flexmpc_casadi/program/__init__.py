"""A small language in which the method is written once.

The arithmetic is CasADi's. This package adds what CasADi lacks: typed state with owners (`state`),
and loops over stages or with an early exit (`statements`). It runs the result in three ways: as one
casadi.Function (`graph`), in CasADi's virtual machine (`machine`), and as C (the package `native`).
"""
