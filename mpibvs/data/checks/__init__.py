"""Checks on a table's columns, made while it is read."""
