"""From a plan and the futures to the expected cost."""
