"""Householder QR with column pivoting, in each platform's form."""
