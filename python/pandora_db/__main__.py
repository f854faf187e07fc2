"""`python -m pandora_db` is the `pandora` command."""

from ._command import main

if __name__ == "__main__":
    main()
