"""Flower's side of a round: its messages, its nodes and FedAvg's arguments. No method is here."""
