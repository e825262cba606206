"""What `demo` and `simulate` run and draw."""
