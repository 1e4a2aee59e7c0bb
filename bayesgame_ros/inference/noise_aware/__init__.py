"""The default method: instrumental-variable regression of the policies, then their inversion."""
