"""What the user states: systems, cost, constraints, average decrease. Frozen, validated once."""
