"""The general path: one parametric NLP, solved by IPOPT or Fatrop."""
