"""What serves the compendium: data sets, the simulation study and the reports.

This package imports the core. The core never imports it.
"""
