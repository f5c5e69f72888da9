"""`hamstream harness`: runs workloads in containers, through noise and a pair of proxies.

runner     runs the chosen scenarios, and always cleans up
scenario   a scenario as data, and whether a result meets it
stack      the Compose project, and one scenario run on it
report     the table and the JUnit file
images     builds the images, from the hamstream that is running
commands   runs Docker's commands

The Dockerfile, the Compose file, the scenarios and the workloads are in docker/, which is installed
as the package `hamstream_docker`.
"""
