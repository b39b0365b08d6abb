"""How the priors on models are written. The command line lists them without importing NumPy."""

# Each name that --model-prior takes, and the parameters that follow it. Those in brackets may be left out.
FORMS = {"uniform": "", "beta-binomial": "[:a,b]", "bernoulli": ":q", "size": ":w0,w1,..."}
WRITTEN = ", ".join(name + parameters for name, parameters in FORMS.items())  # for help and for messages
