"""How the priors on models are written. The command line lists them without importing NumPy."""

FORMS = {"uniform": "", "beta-binomial": "[:a,b]", "bernoulli": ":q", "size": ":w0,w1,..."}
WRITTEN = ", ".join(name + parameters for name, parameters in FORMS.items())
