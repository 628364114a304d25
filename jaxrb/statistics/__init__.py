"""What a risk measured on samples says about the distribution they came from."""
