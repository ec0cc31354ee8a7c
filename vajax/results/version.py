"""Our version, apart so that `vajax --version` need not wait for JAX."""

VERSION = "0.2.0"
