"""The proven top models, by branch and bound."""
