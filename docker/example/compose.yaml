# Redis behind `hamstream noise serve`, and a test that breaks it through the API.
#
#   hamstream harness --build-only        # builds the image hamstream-noise
#   docker compose run --rm tests
#   docker compose down
services:
  redis:
    image: ${REDIS_IMAGE:-redis:7}

  noise:
    image: hamstream-noise
    command: --seed 1
    depends_on: [redis]

  tests:
    image: ${PYTHON_IMAGE:-python:3.12-slim}
    command: python3 /tests/redis_faults.py -v
    volumes: ["./redis_faults.py:/tests/redis_faults.py:ro"]
    depends_on: [noise]

# Whoever reaches the API can make it dial anywhere, so no port is published.
networks:
  default: {internal: true}
