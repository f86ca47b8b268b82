# docs/guides/deployment.md explains this file. Settings and passwords can be put in a file .env beside it.
x-vopkit: &vopkit
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 30s  # to save a checkpoint and hand a job back
  env_file:  # a later file outranks an earlier one, and `environment` would outrank both
    - docker-compose.env
    - path: .env
      required: false
  environment:
    VOPKIT_API_KEYS: ${VOPKIT_API_KEYS:-}  # from the shell, or else from .env
  depends_on:
    postgres:
      condition: service_healthy
    redis:
      condition: service_healthy
    s3:
      condition: service_healthy

services:
  api:
    <<: *vopkit
    command: ["serve", "--host", "0.0.0.0", "--workers", "0"]
    ports:
      # Plain HTTP would show the keys to the network, so by default only this machine may reach it.
      - "${API_ADDRESS:-127.0.0.1:8000}:8000"
    volumes:
      - api:/data
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 10s
      start_period: 30s

  worker:
    <<: *vopkit
    command: ["worker"]
    volumes:
      - /data  # scratch space, one for each worker

  postgres:
    image: postgres:17-alpine
    restart: unless-stopped
    environment:
      POSTGRES_USER: vopkit
      POSTGRES_DB: vopkit
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-vopkit-postgres}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, on which the server that sets up a new database does not listen.
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "vopkit"]
      interval: 5s
      start_period: 60s

  redis:
    image: redis:7.2-alpine
    restart: unless-stopped
    # It need not save anything: waiting jobs are announced again from the database.
    command: ["redis-server", "--save", ""]
    healthcheck:
      test: ["CMD", "redis-cli", "ping"]
      interval: 5s

  s3:
    image: versity/versitygw:v1.10.0
    init: true
    restart: unless-stopped
    # To this server, a folder is a bucket.
    entrypoint: ["sh", "-c", "mkdir -p /data/vopkit && exec versitygw --port :7070 --health /health --quiet posix /data"]
    environment:
      ROOT_ACCESS_KEY: vopkit
      ROOT_SECRET_KEY: ${S3_PASSWORD:-vopkit-storage}
    volumes:
      - s3:/data
    healthcheck:
      test: ["CMD", "wget", "-q", "-O", "/dev/null", "http://127.0.0.1:7070/health"]
      interval: 5s

volumes:
  api:
  postgres:
  s3:
