"""`python -m castnet_ros` is the `castnet` command."""

from castnet_ros.cli.main import entry

if __name__ == "__main__":
    entry()
