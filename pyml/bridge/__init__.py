"""The only code that knows of Julia."""


class JuliaError(RuntimeError):
    """Julia died, or failed on a request."""
