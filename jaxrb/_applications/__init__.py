"""Built on the public interface: sweeps, surrogates, learning and the command line."""
