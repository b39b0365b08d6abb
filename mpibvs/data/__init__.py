"""Files and formulas to a `Design`. Only rank 0 imports the modules that need pandas."""
