"""These modules keep detached runs in the stack's bucket. The user's machines and the master function share them."""
