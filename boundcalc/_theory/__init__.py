"""What is declared: targets, models and designs."""
