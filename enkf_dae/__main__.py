"""``python -m enkf_dae`` is the ``enkf-dae`` command."""

from ._cli.main import main

if __name__ == "__main__":
    main(prog_name="enkf-dae")
