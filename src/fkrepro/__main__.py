"""``python -m fkrepro`` is the ``fkrepro`` command."""

from fkrepro.cli import main

if __name__ == "__main__":
    main()
