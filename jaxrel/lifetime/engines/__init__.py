"""The engines behind `assess`, one to a folder, and what they share. No engine imports another."""
