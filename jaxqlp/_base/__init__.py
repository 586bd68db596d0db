"""Foundations. Nothing here knows about factorisations, or imports another folder."""
