"""The subscriptions and publishers of the nodes."""
