"""What a public call does around its arithmetic: checks, compiling and batching."""
