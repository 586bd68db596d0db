"""The paper's three algorithms, their deterministic kin, and their extensions."""
