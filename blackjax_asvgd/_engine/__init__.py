"""The run loop behind ``sample`` and ``compare``. It knows flat vectors only."""
