# mkdir -p output && docker compose -f docker/compose.yaml run --rm --user "$(id -u)" sse [NAME]
services:
  sse:
    image: dolfinx-sse
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE: ${BASE:-debian:13-slim}
    environment:
      RANKS: ${RANKS:-2}
    shm_size: 512m
    volumes:
      - ../output:/work/output
