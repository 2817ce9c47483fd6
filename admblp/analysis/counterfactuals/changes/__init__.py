"""What a user changes or adds among the products, read and checked."""
