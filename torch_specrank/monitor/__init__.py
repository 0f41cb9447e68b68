"""The rank of every layer's activations."""
