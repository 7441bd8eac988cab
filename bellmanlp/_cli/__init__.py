"""The command line."""

from bellmanlp._cli.app import main as main
