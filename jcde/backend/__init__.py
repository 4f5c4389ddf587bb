"""What depends on the insides of JAX, XLA and the machine."""
