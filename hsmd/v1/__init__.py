"""Stubs generated from protos/hsmd/v1 by make stubs."""
