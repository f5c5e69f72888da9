"""`hamstream harness`: workloads in containers. Its Docker files are `hamstream_docker`."""
