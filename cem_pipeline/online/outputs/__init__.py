"""What is kept of a wave. Each output observes a response, and makes its variables of the result."""
