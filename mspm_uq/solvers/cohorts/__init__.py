"""The exact engine for calendar time: `age`, paces, inspections, branches and sightings. The method is our
own; it is nearest to the method of characteristics for an age-structured population.

What is in a state is a set of cohorts, each with one time of entry. A cohort is followed exactly, by
quadrature along its own clocks. What flows into a state within a cell of time is projected on
polynomials, solved for implicitly, and then becomes new cohorts at Gauss points of that cell.
docs/derivations.md derives it.
"""
