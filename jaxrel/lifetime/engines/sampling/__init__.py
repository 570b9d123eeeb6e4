"""The sampling engine: any dependence and any likelihood."""
