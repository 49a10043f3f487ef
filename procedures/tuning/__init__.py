"""Moving the elements that are no analysers until the state is near its target."""
