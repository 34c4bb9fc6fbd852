"""`python -m gridhedge` is the command line."""

from gridhedge.cli import console

if __name__ == "__main__":
    console()
