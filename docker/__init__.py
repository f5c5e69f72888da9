"""The files that `hamstream harness` builds and runs. They are installed as `hamstream_docker`."""
