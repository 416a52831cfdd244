"""The stability constraints, one kind to a module. Start at `interface`; docs/guarantee.md has the proofs."""
