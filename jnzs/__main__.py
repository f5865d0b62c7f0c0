"""`python -m jnzs` is the command line."""

from jnzs.cli import main

if __name__ == "__main__":
    main(prog_name="jnzs")
