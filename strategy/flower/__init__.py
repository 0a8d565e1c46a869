"""Flower's messages, the roster of nodes, and checks on replies. No method's maths is here."""
