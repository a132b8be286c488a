"""Making the factors of a matrix, and the store that holds them."""
