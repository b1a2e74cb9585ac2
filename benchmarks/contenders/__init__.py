"""One module a tool, so that each process imports only the tool it times."""
