"""`python -m plant_sim` is `steadyhand-plant`."""

from plant_sim.cli import main

main()
