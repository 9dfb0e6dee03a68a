"""What is true: laws, variables and conditional expectations."""
