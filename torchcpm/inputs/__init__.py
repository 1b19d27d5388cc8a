"""Users' arrays as checked tensors, and the wording of what is wrong with them."""
