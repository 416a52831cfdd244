"""What a plan promises of V, and how that promise outlives the plan.

Near the reference it is a *cycle*: V falls within m steps. Outside the level of a certificate it is an
*approach*: V is within the level by a deadline. docs/guarantee.md has the proofs.
"""
