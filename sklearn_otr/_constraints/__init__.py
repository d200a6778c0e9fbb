"""What a rule may do: usage, shadow prices and allocation."""
