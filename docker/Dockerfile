# From the top of the checkout:  docker build -f docker/Dockerfile -t hamstream .
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
COPY . /source
# With wheels in docker/wheels the build needs no network.
RUN python3 -m venv /opt/hamstream \
 && if ls /source/docker/wheels/*.whl >/dev/null 2>&1; \
    then /opt/hamstream/bin/pip install --no-cache-dir --no-index /source/docker/wheels/*.whl; \
    else /opt/hamstream/bin/pip install --no-cache-dir /source; fi \
 && /opt/hamstream/bin/pip uninstall --yes setuptools pip

FROM ${BASE_IMAGE} AS installed
COPY --from=build /opt/hamstream /opt/hamstream
RUN useradd --uid 10001 --no-create-home hamstream && install -d -o hamstream /data
ENV PATH=/opt/hamstream/bin:$PATH
USER 10001
WORKDIR /data

# The harness's own workload and target.
FROM installed AS probe
COPY --chown=10001 docker/probe.py /opt/probe.py
ENTRYPOINT ["python", "-u", "/opt/probe.py"]

FROM installed AS checked
# A proxy or relay answers on its admin socket only once it is listening.
HEALTHCHECK --interval=30s --timeout=10s CMD ["hamstream", "admin", "stats", "--json"]

# Takes the place of toxiproxy's image:  --target noise -t hamstream-noise
FROM checked AS noise
EXPOSE 8474
ENTRYPOINT ["hamstream", "noise", "serve", "--api", "0.0.0.0:8474"]
CMD []

FROM checked AS product
ENTRYPOINT ["hamstream"]
CMD ["--help"]
