"""The routes to `expm` and `sqrtm`, and the checks that end them."""
