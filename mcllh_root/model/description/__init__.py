"""What a likelihood is made of, as frozen values that can be read, edited and written."""
