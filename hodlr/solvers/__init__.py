"""The methods, one a file. They know the matrix interface and no concrete backend."""
