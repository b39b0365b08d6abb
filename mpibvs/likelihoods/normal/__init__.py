"""Linear regression with normal errors, whose posterior is known in closed form."""
