"""Atomic and gridded measures, their transforms and the Sobolev norm."""
